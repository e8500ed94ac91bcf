import { QueryFailedError } from 'typeorm';
import { AuditError, messageOf } from '../../entry/errors.js';
import type { Bound } from '../statements/statement.js';

/**
 * V8 keeps ten frames, and capture's own would use them up. So the error keeps the one where it was
 * made, and goes on with the callers of the function that calls this.
 */
function withCallers(error: unknown, below: (...args: never[]) => unknown): unknown {
  if (!(error instanceof QueryFailedError || error instanceof AuditError) || typeof error.stack !== 'string')
    return error;
  const here: { stack?: unknown } = {};
  Error.captureStackTrace(here, below);
  const FRAME = '\n    at ';
  const framesAt = error.stack.indexOf(FRAME, error.message.length);
  const callers = String(here.stack)
    .split(FRAME)
    .slice(1)
    .filter((frame) => !frame.includes('node:internal'));
  if (framesAt < 0 || !callers.length) return error;
  const [, origin] = error.stack.slice(framesAt).split(FRAME);
  error.stack = [error.stack.slice(0, framesAt), origin, ...callers].join(FRAME);
  return error;
}

/** Whichever step of capture the database refuses, the application sees its own statement fail. */
export async function asApplication<T>(running: Promise<T>, plain?: Bound): Promise<T> {
  try {
    return await running;
  } catch (error) {
    throw withCallers(plain ? asFailureOf(plain, error) : error, asApplication);
  }
}

/** How better-sqlite3 refuses a statement's parameters. */
const UNBOUND =
  /^(SQLite3 can only bind|Too (few|many) parameter values|You cannot specify named parameters)/;

function asFailureOf([text, parameters]: Bound, error: unknown): unknown {
  if (error instanceof QueryFailedError) return Object.assign(error, { query: text, parameters });
  const isRefusal =
    !(error instanceof AuditError) &&
    typeof error === 'object' &&
    error !== null &&
    ('severity' in error ||
      'sqlState' in error ||
      (error as Error).name === 'SqliteError' ||
      UNBOUND.test(messageOf(error)));
  return isRefusal ? new QueryFailedError(text, parameters, error as Error) : error;
}
