import { printableJson } from '../../chain/export/entry-line.js';
import { CliError } from './exit.js';
import { harmless, withoutSecrets } from './safe-text.js';

/** The reader of standard output has gone, as `head` does. That is no failure. */
export class OutputClosed extends Error {}

let written = false;

/** Resolves once standard output has taken the text, so that a slow reader slows the command. */
export function write(text: string | Uint8Array): Promise<void> {
  written = true;
  return new Promise((resolve, reject) => {
    process.stdout.write(text, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve();
      else if (error.code === 'EPIPE' || error.code === 'ECONNRESET') reject(new OutputClosed());
      else reject(new CliError(`Standard output cannot be written: ${error.message}.`));
    });
  });
}

export function hasWritten(): boolean {
  return written;
}

/** Prints a command's result. Its exit code stands even if nobody reads this. */
export async function report(json: boolean | undefined, result: object, lines: string[]): Promise<void> {
  const text = json ? printableJson(JSON.stringify(result)) : lines.map(harmless).join('\n');
  await write(`${text}\n`).catch((error: unknown) => {
    if (!(error instanceof OutputClosed)) throw error;
  });
}

/** A line for the person at the terminal, kept out of standard output. */
export function tell(message: string): void {
  process.stderr.write(`${harmless(withoutSecrets(message))}\n`);
}
