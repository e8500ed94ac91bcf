import { isDeepStrictEqual } from 'node:util';
import { currentScope } from '../../context/scope.js';
import type { Statement } from '../statements/statement.js';
import { commenting } from './comments.js';

/** A builder may be asked for its SQL and never run. One that does run waits only for subscribers. */
const LONGEST_WAIT_MS = 30_000;

/** The writes that have been built and are yet to reach a runner. */
export class BuiltStatements {
  /** A builder hands the very array of parameters that it was given to its runner, which identifies the statement. */
  private newest: Statement | undefined;
  /** Those that were not sent right away. A WeakMap for all would be slow to collect. */
  private readonly older = new WeakMap<object, Statement>();
  /** The same by the time when they began to wait, for a library that copies the parameters on their way. */
  private readonly waiting = new Map<Statement, number>();

  add(statement: Statement): void {
    this.shelve();
    this.newest = statement;
  }

  take(parameters: unknown[], text: string | undefined): Statement | undefined {
    const { newest } = this;
    if (newest?.plain[1] === parameters) {
      this.newest = undefined;
      return newest;
    }
    this.shelve();
    const statement = this.older.get(parameters) ?? this.likeness(parameters, text);
    if (statement) this.waiting.delete(statement);
    return statement;
  }

  private shelve(): void {
    if (!this.newest) return;
    this.older.set(this.newest.plain[1], this.newest);
    this.waiting.set(this.newest, Date.now());
    this.newest = undefined;
    this.expire();
  }

  private expire(): void {
    for (const [statement, since] of this.waiting) {
      if (Date.now() - since < LONGEST_WAIT_MS) return;
      this.waiting.delete(statement);
    }
  }

  private likeness(parameters: unknown[], text: string | undefined): Statement | undefined {
    if (!this.waiting.size || text === undefined || currentScope().suppressed) return undefined;
    for (const statement of this.waiting.keys()) {
      const [built, values] = statement.plain;
      if (text.includes(built) && commenting(built, text) && isDeepStrictEqual(values, parameters))
        return statement;
    }
    this.expire();
    return undefined;
  }
}
