import { createInterface } from 'node:readline';
import { CliError, interruption } from './exit.js';
import { harmless } from './safe-text.js';

/** Returns only if the person at the terminal agrees. With no terminal it refuses at once. */
export async function confirm(action: string): Promise<void> {
  if (!process.stdin.isTTY) {
    throw new CliError(
      `This would ${action}, and there is no terminal to ask on. Nothing was changed. Add --yes to go ahead.`,
    );
  }
  process.stderr.write(`This will ${harmless(action)}. It cannot be undone.\nGo ahead? [y/N] `);
  // The terminal keeps its own line editing, so Ctrl-C arrives as the signal.
  const lines = createInterface({ input: process.stdin, terminal: false, signal: interruption });
  const answer = await new Promise<string>((resolve) => {
    lines.once('line', resolve).once('close', () => resolve(''));
  });
  lines.close();
  interruption.throwIfAborted();
  if (!/^y(es)?$/i.test(answer.trim())) throw new CliError('Cancelled. Nothing was changed.');
}
