export const EXIT = { ok: 0, findings: 1, failed: 2 } as const;
export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

/** A command cannot do its work. The message gives the cause and the fix. */
export class CliError extends Error {
  override name = 'CliError';
}

/** How long a command gets to stop at a safe point after a signal. */
const GRACE_MS = 5000;

const controller = new AbortController();

/** Aborted by Ctrl-C or SIGTERM. Its reason is the exit code that shells expect for that. */
export const interruption: AbortSignal = controller.signal;

/** The first signal asks the command to stop; a second one, or the end of the grace, ends the process. */
export function watchSignals(): void {
  for (const [signal, code] of [
    ['SIGINT', 130],
    ['SIGTERM', 143],
  ] as const) {
    process.on(signal, () => {
      if (interruption.aborted) process.exit(code);
      controller.abort(code);
      setTimeout(() => process.exit(code), GRACE_MS);
    });
  }
}
