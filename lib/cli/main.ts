#!/usr/bin/env node
import { Console } from 'node:console';
import { CommanderError } from 'commander';
import { messageOf } from '../entry/errors.js';
import { EXIT, interruption, watchSignals } from './io/exit.js';
import { OutputClosed, hasWritten, report, tell } from './io/output.js';
import { withoutSecrets } from './io/safe-text.js';
import { buildProgram } from './program.js';

const args = process.argv.slice(2);

async function fail(message: string): Promise<number> {
  tell(`audit-chain: ${message}`);
  if (args.includes('--json') && !hasWritten()) {
    await report(true, { error: withoutSecrets(message) }, []).catch(() => undefined);
  }
  return EXIT.failed;
}

async function main(): Promise<number> {
  let code: number = EXIT.ok;
  let complaint: string | undefined;
  try {
    const program = buildProgram(
      (result) => (code = result),
      (message) =>
        (complaint = message
          .replace(/^error: /, '')
          .trim()
          .replaceAll('\n', ' ')),
    );
    await program.parseAsync(args, { from: 'user' });
    return code;
  } catch (error) {
    if (interruption.aborted) {
      tell('audit-chain: Interrupted.');
      return interruption.reason as number;
    }
    if (error instanceof OutputClosed) return EXIT.ok;
    if (!(error instanceof CommanderError)) return fail(messageOf(error));
    if (complaint) return fail(`${complaint} (See --help.)`);
    return error.exitCode ? EXIT.failed : EXIT.ok;
  }
}

/** A data source file may have left timers or sockets behind, so the process is ended, once its output is out. */
async function exit(code: number): Promise<never> {
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))),
  );
  process.exit(code);
}

// Standard output is for results. What a data source file or dotenv prints goes to standard error.
globalThis.console = new Console(process.stderr);
// Failed writes are seen through their callbacks.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
// Node would exit with 1, which means findings.
process.on('uncaughtException', (error) => void fail(messageOf(error)).then(exit));
process.once(
  'beforeExit',
  () =>
    void fail('It waited for something that never came, such as a promise in the data source file.').then(
      exit,
    ),
);
watchSignals();
void main().then(exit);
