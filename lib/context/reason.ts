import { isRecord, must } from '../entry/checks.js';
import { AuditInputError, AuditRecordError, messageOf } from '../entry/errors.js';
import { fitText } from '../entry/text.js';
import { currentScope } from './scope.js';

/** What the module's `reason` option is. */
export type ReasonReader = (request: never) => unknown;

const LONGEST_REASON = 10_000;

export const REASON_CHECK = must(
  `a text of 1 to ${LONGEST_REASON} characters that is not blank`,
  (value) => typeof value === 'string' && value.trim() !== '' && value.length <= LONGEST_REASON,
);

/** Why the running code does what it does; undefined if nobody has said. */
export function currentReason(read: ReasonReader | undefined): string | undefined {
  const { reason, unit } = currentScope();
  if (reason !== undefined) return reason ?? undefined;
  if (!read || unit?.request === undefined) return undefined;
  const given = askForReason(unit.request, read);
  if (isRecord(given) && 'then' in given) {
    throw new AuditInputError(
      'The "reason" option returned a promise. Look the reason up in a guard, and read the result from the request.',
    );
  }
  // It comes from a client, so what is no text counts as no reason, and a long one is cut.
  const text = [given]
    .flat()
    .filter((part) => typeof part === 'string')
    .join(', ')
    .trim();
  return text ? fitText(text, LONGEST_REASON) : undefined;
}

function askForReason(request: unknown, read: ReasonReader): unknown {
  try {
    return read(request as never);
  } catch (error) {
    // `request.body.reason` must not fail a job, or a request that has no body.
    if ((error as Error | undefined)?.name === 'TypeError') return undefined;
    throw new AuditRecordError(
      `The "reason" option threw: ${messageOf(error)}. Return undefined for a request that gives no reason.`,
      { cause: error },
    );
  }
}
