import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { DataSource } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';
import { isRecord } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import { CliError } from '../io/exit.js';
import { secure } from './tls.js';
import { checkSqliteFile } from './url.js';

/** Whatever would change the schema, print, or connect to something else when a data source starts. */
const INERT = {
  synchronize: false,
  dropSchema: false,
  migrationsRun: false,
  installExtensions: false,
  migrations: [],
  subscribers: [],
  logging: false,
  logger: 'advanced-console' as const,
};

/** The data source that a file exports, the way TypeORM's own CLI finds it. It may be initialized already. */
export async function loadDataSource(file: string, mayCreate: boolean): Promise<DataSource> {
  const path = resolve(file);
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) {
    throw new CliError(`There is no data source file "${path}". Check the path.`);
  }
  const require = createRequire(path);
  for (const copy of new Set([DataSource, ownCopy(require)])) disarm(copy, mayCreate);

  let exported: unknown[];
  try {
    exported = await exportsOf(await load(path, require));
  } catch (error) {
    if (error instanceof CliError) throw error;
    const { code = '', name } = error as NodeJS.ErrnoException;
    const needsLoader = /EXTENSION|TYPESCRIPT|TYPE_STRIPPING/.test(code) || name === 'SyntaxError';
    throw new CliError(
      needsLoader && /\.[cm]?ts$/.test(path)
        ? `"${file}" is TypeScript, which Node cannot load here (${messageOf(error)}). Name the compiled .js file, or add a loader: NODE_OPTIONS="--import tsx".`
        : `Data source file "${file}" cannot be loaded: ${messageOf(error)}`,
    );
  }

  const sources = exported.filter(isDataSource);
  const found = sources.length
    ? sources
    : exported.filter(isOptions).map((options) => new DataSource(options));
  if (found.length === 1) return found[0]!;
  throw new CliError(
    `"${file}" exports ${found.length || 'no'} data sources. It must export one DataSource, or a promise of one.`,
  );
}

/** The module's options, from a file that exports them as `auditOptions` or by default. Undefined if it has none. */
export async function loadAuditOptions(file: string, mayBeDefault: boolean): Promise<unknown> {
  const path = resolve(file);
  const module = (await load(path, createRequire(path)).catch((error: unknown) => {
    throw new CliError(`Options file "${file}" cannot be loaded: ${messageOf(error)}`);
  })) as { auditOptions?: unknown; default?: { auditOptions?: unknown; default?: unknown } };
  const inner = module.default;
  return module.auditOptions ?? inner?.auditOptions ?? (mayBeDefault ? (inner?.default ?? inner) : undefined);
}

/** The file may have a TypeORM of its own, if this command is installed elsewhere. */
function ownCopy(require: NodeJS.Require): typeof DataSource {
  try {
    return (require('typeorm') as { DataSource: typeof DataSource }).DataSource;
  } catch {
    return DataSource;
  }
}

/** Done to the class, because many files call `initialize()` or `runMigrations()` while they load. */
function disarm({ prototype }: typeof DataSource, mayCreate: boolean): void {
  const started = new WeakMap<DataSource, Promise<DataSource>>();
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called with its instance
  const { initialize } = prototype;
  async function start(source: DataSource): Promise<DataSource> {
    checkSqliteFile(source.options, mayCreate);
    secure(source).setOptions({ ...INERT });
    Object.assign(source, { queryResultCache: undefined });
    return initialize.call(source);
  }
  prototype.initialize = function (this: DataSource) {
    if (!started.has(this)) started.set(this, start(this));
    return started.get(this)!;
  };
  prototype.synchronize = prototype.dropDatabase = prototype.undoLastMigration = () => Promise.resolve();
  prototype.runMigrations = () => Promise.resolve([]);
}

function load(path: string, require: NodeJS.Require): Promise<unknown> {
  return import(pathToFileURL(path).href).catch((error: NodeJS.ErrnoException) => {
    // ts-node/register and its like teach `require` only.
    if (error.code !== 'ERR_UNKNOWN_FILE_EXTENSION' || !require.extensions['.ts']) throw error;
    return { default: require(path) as unknown };
  });
}

/** Every exported value, awaited. What CommonJS exports is one level down, under `default`. */
async function exportsOf(module: unknown): Promise<unknown[]> {
  const values = (from: unknown): Promise<unknown[]> =>
    Promise.all(isRecord(from) && !isDataSource(from) && !isOptions(from) ? Object.values(from) : [from]);
  const inner: unknown = await (module as { default?: unknown }).default;
  return [...new Set([...(await values(module)), ...(await values(inner))])];
}

function isDataSource(value: unknown): value is DataSource {
  return isRecord(value) && value['@instanceof'] === Symbol.for('DataSource');
}

function isOptions(value: unknown): value is DataSourceOptions {
  return (
    isRecord(value) &&
    typeof value.type === 'string' &&
    ['database', 'url', 'replication'].some((key) => key in value)
  );
}
