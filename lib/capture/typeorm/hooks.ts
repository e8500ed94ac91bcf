import { Readable } from 'node:stream';
import type { DataSource, EntityManager, QueryRunner } from 'typeorm';
import { currentScope, extendScope, inTransactionScope } from '../../context/scope.js';
import { newTransactionId } from '../../context/transaction-id.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { Detour } from '../../recording/transactions/session.js';
import { dataSourceOf } from '../../storage/database.js';
import type { Bound, QueryResult } from '../statements/statement.js';
import { unexpectedInternals, type WriteBuilder } from './builders.js';

// Every change that this package makes to TypeORM's writes is in this file; load-hook.ts has the one
// for reads, and uncovered.ts one that only warns. The ones on prototypes are made once for the process, and do nothing for a data source
// that has no tap. The symbols are registered so that an
// ESM and a CommonJS copy of the package share one set of hooks.
const TAP = Symbol.for('nestjs-audit-chain.tap');
const HOOKED = Symbol.for('nestjs-audit-chain.hooked');

/** Sends a statement through TypeORM's own `query`, past the hook. */
export type Query = (
  text: string,
  parameters: unknown,
  structured: boolean | undefined,
  detour?: Detour,
) => Promise<unknown>;

/** What stands in for methods of one query runner. */
export interface RunnerTap {
  query(text: string, parameters: unknown, structured: boolean | undefined): Promise<unknown>;
  /** Whether a statement changes audited rows in its WITH clause. */
  hasNestedWrites(statement: Bound): boolean;
  /** `truncate` is TypeORM's own way. */
  clearTable(path: string, cascade: boolean, truncate: () => Promise<void>): Promise<void>;
  /** `giveBack` is TypeORM's own way. */
  release(giveBack: () => Promise<void>): Promise<void>;
}

/** What is told when the application empties the audit tables. */
export interface ResetWatcher {
  empties(runner: QueryRunner, text: string): boolean;
  around<T>(send: () => Promise<T>): Promise<T>;
}

/** How the module is told what happens on one data source. */
export interface Tap {
  /** A write builder is about to send its SQL. Undefined leaves it to TypeORM. */
  building(builder: WriteBuilder): Bound | undefined;
  /** Undefined if the runner is hooked already. */
  runner(runner: QueryRunner, query: Query): RunnerTap | undefined;
  /** Set while `save()` or the like makes its runner. */
  isPersisting?: boolean;
  /** The hooks have been taken off the runner. */
  forget(runner: QueryRunner): void;
  readonly resets: ResetWatcher;
  /** Some entity records reads, so the loads that `save()` makes have to be told apart. */
  readonly recordsReads: boolean;
  /** The data source has one query runner, for ever. */
  readonly hasOneRunner: boolean;
}

function tapOf(owner: object): Tap | undefined {
  return (dataSourceOf(owner).driver as { [TAP]?: Tap })[TAP];
}

type Method = (this: unknown, ...args: unknown[]) => unknown;

/**
 * Replaces a method of an object, and returns how to put it back. An inherited method is looked up
 * at each call, so that a library which patches the prototype later still has its effect.
 */
export function replace<Target extends object, Name extends keyof Target & string>(
  target: Target,
  name: Name,
  wrap: (original: Target[Name]) => Target[Name],
): () => void {
  if (typeof target[name] !== 'function') throw unexpectedInternals(`it has no ${name}()`);
  const own = Object.hasOwn(target, name) ? target[name] : undefined;
  const prototype = Object.getPrototypeOf(target) as Record<Name, Method>;
  const inherited: Method = function (...args) {
    return prototype[name].apply(this, args);
  };
  const wrapper = (target[name] = wrap(own ?? (inherited as Target[Name])));
  return () => {
    if (target[name] !== wrapper) return;
    if (own) target[name] = own;
    else delete target[name];
  };
}

function once(prototype: object, hook: () => void): void {
  if (Object.hasOwn(prototype, HOOKED)) return;
  hook();
  Object.defineProperty(prototype, HOOKED, { value: true });
}

/**
 * `save()`, cascades, relation builders and repositories all end in the `execute()` of these four. Entity
 * events give no condition or old row for a builder, and `listeners: false` turns them off.
 */
function hookBuilders(dataSource: DataSource): void {
  const builder = (): ReturnType<DataSource['createQueryBuilder']> => dataSource.createQueryBuilder();
  for (const instance of [
    builder().insert(),
    builder().update(),
    builder().delete(),
    builder().softDelete(),
  ]) {
    const prototype = Object.getPrototypeOf(instance) as WriteBuilder;
    once(prototype, () =>
      replace(
        prototype,
        'getQueryAndParameters',
        (original) =>
          function (this: WriteBuilder) {
            return tapOf(this)?.building(this) ?? original.call(this);
          },
      ),
    );
  }
}

type ManagerMethod = (this: EntityManager, ...args: unknown[]) => Promise<unknown>;
const PERSISTING = ['save', 'remove', 'softRemove', 'recover'] as const;
const SETTLED = Promise.resolve();

/** An event cannot open a scope around the code that caused it. */
function hookManagers(dataSource: DataSource): void {
  const prototype = Object.getPrototypeOf(dataSource.createEntityManager()) as Record<
    'transaction' | (typeof PERSISTING)[number],
    ManagerMethod
  >;
  once(prototype, () => {
    replace(
      prototype,
      'transaction',
      (original) =>
        function (...args) {
          return original.apply(this, tapOf(this) ? args.map(scoped) : args);
        },
    );
    for (const name of PERSISTING) {
      replace(
        prototype,
        name,
        (original) =>
          function (...args) {
            const tap = tapOf(this);
            // A scope slows every promise of the process, so there is none unless it is needed.
            const loose =
              args.length > 1 &&
              (args.at(-1) as { transaction?: unknown } | undefined)?.transaction === false;
            if (!tap) return original.apply(this, args);
            // TypeORM waits for one settled promise and then makes its runner: between these two callbacks.
            void SETTLED.then(() => (tap.isPersisting = true));
            try {
              if (!(tap.recordsReads || loose)) return original.apply(this, args);
              const transactionId = currentScope().transactionId ?? (loose ? newTransactionId() : undefined);
              return extendScope({ internalLoads: true, transactionId }, () => original.apply(this, args));
            } finally {
              void SETTLED.then(() => (tap.isPersisting = false));
            }
          },
      );
    }
  });
}

type Callback = (manager: EntityManager) => Promise<unknown>;

function scoped(argument: unknown): unknown {
  if (typeof argument !== 'function') return argument;
  return (manager: EntityManager) =>
    inTransactionScope(manager.queryRunner!, () => (argument as Callback)(manager));
}

interface HookedRunner {
  query: (text: string, parameters?: unknown, structured?: boolean) => Promise<unknown>;
  connect: () => Promise<unknown>;
  clearTable: (table: string, options?: { cascade?: boolean }) => Promise<void>;
  release: () => Promise<void>;
  stream: (
    text: string,
    parameters?: unknown[],
    onEnd?: () => void,
    onError?: () => void,
  ) => Promise<Readable>;
}

const RUNNER_METHODS = ['query', 'connect', 'clearTable', 'release', 'stream'] as const;

/** Where a runner's methods are found: in its prototype as that is at each call, unless it has its own. */
function methodsOf(runner: HookedRunner): HookedRunner {
  const prototype = Object.getPrototypeOf(runner) as HookedRunner;
  const own = RUNNER_METHODS.filter((name) => Object.hasOwn(runner, name));
  if (!own.length) return prototype;
  const methods = Object.fromEntries(own.map((name) => [name, runner[name]]));
  return Object.assign(Object.create(prototype) as HookedRunner, methods);
}

/** The rows of a query, as `stream()` gives them. A write must have its entries before anyone sees its rows. */
function streamOf(query: Promise<unknown>, onEnd?: () => void, onError?: () => void): Readable {
  const rows = query.then((result) => (result as QueryResult).records);
  // The stream reports the error, once it is read.
  rows.catch(() => undefined);
  const stream = Readable.from(
    (async function* () {
      yield* await rows;
    })(),
  );
  if (onEnd) stream.on('end', onEnd);
  if (onError) stream.on('error', onError);
  return stream;
}

/** `beforeQuery` can neither change a statement nor hold others back, and there is no event for a release. */
function hookRunner(queryRunner: QueryRunner, tap: Tap): () => void {
  const runner = queryRunner as unknown as HookedRunner;
  const base = methodsOf(runner);
  let next: { detour: Detour; text: string } | undefined;
  // query() asks for its client before it first waits. So TypeORM logs, times and reports the
  // statement as the application wrote it, while the detour decides what is sent.
  const connecting: HookedRunner['connect'] = () => {
    if (!next) return base.connect.call(runner);
    const { detour, text } = next;
    next = undefined;
    return base.connect.call(runner).then((client) => ({ query: () => detour(client, text) }));
  };
  const stand = tap.runner(queryRunner, (text, parameters, structured, detour) => {
    next = detour && { detour, text };
    const sent = base.query.call(runner, text, parameters, structured);
    if (!next) return sent;
    next = undefined;
    return sent.then(() => Promise.reject(unexpectedInternals('query() does not call connect()')));
  });
  if (!stand) return () => undefined;
  // V8 puts a function that is assigned straight to a property in the old generation, where it would
  // keep each short-lived runner and all that it refers to alive until a full collection.
  const querying: HookedRunner['query'] = (text, parameters, structured) =>
    tap.resets.empties(queryRunner, text)
      ? tap.resets.around(() => stand.query(text, parameters, structured))
      : stand.query(text, parameters, structured);
  const clearing: HookedRunner['clearTable'] = (table, options) =>
    stand.clearTable(table, options?.cascade === true, () => base.clearTable.call(runner, table, options));
  const releasing: HookedRunner['release'] = () => stand.release(() => base.release.call(runner));
  const streaming: HookedRunner['stream'] = (text, parameters, ...ends) =>
    stand.hasNestedWrites([text, parameters ?? []])
      ? Promise.resolve(streamOf(stand.query(text, parameters, true), ...ends))
      : base.stream.call(runner, text, parameters, ...ends);
  runner.stream = streaming;
  runner.connect = connecting;
  runner.query = querying;
  runner.clearTable = clearing;
  runner.release = releasing;
  return () => {
    for (const name of RUNNER_METHODS) Reflect.deleteProperty(runner, name);
    if (base !== Object.getPrototypeOf(runner)) Object.assign(runner, base);
    tap.forget(queryRunner);
  };
}

/** Starts telling `tap` about the data source. Returns how to stop. */
export function installTap(dataSource: DataSource, tap: Tap): () => void {
  const driver = dataSource.driver as DataSource['driver'] & { [TAP]?: Tap };
  if (driver[TAP]) {
    throw new AuditSetupError(
      'The data source is audited already. Import AuditModule.forRoot() once for each data source, in the root module.',
    );
  }
  hookBuilders(dataSource);
  hookManagers(dataSource);
  const undo: (() => void)[] = [];
  if (tap.hasOneRunner) {
    undo.push(hookRunner(dataSource.createQueryRunner(), tap));
  } else {
    undo.push(
      replace(dataSource, 'createQueryRunner', (original) => (mode) => {
        const runner = original.call(dataSource, mode);
        hookRunner(runner, tap);
        return runner;
      }),
    );
  }
  driver[TAP] = tap;
  return () => {
    driver[TAP] = undefined;
    for (const step of undo) step();
  };
}

export function isTapped(dataSource: DataSource): boolean {
  return tapOf({ dataSource }) !== undefined;
}

/** Hooks a runner that the application made before the module was attached. */
export function tapRunner(runner: QueryRunner, tap: Tap): void {
  hookRunner(runner, tap);
}
