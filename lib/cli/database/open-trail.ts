import 'reflect-metadata';
import { Logger } from '@nestjs/common';
import { DataSource } from 'typeorm';
import type { CheckpointOptions } from '../../chain/checkpoints/checkpoint-options.js';
import { messageOf } from '../../entry/errors.js';
import type { ChainKey } from '../../entry/keyring.js';
import { checkSecrets } from '../../lifecycle/removal/preconditions.js';
import { layoutOf } from '../../storage/dialects/index.js';
import { TABLE_CHECKS } from '../../storage/dialects/migrations.js';
import type { TableOptions } from '../../storage/layout.js';
import { checkSchema } from '../../storage/schema.js';
import { raw } from '../../storage/sql.js';
import { combine } from '../../storage/tables/conditions.js';
import { InboxTable } from '../../storage/tables/inbox-table.js';
import { Trail } from '../../wiring/trail.js';
import { CliError } from '../io/exit.js';
import { fromEnvironment, type CommonFlags } from '../io/flags.js';
import { tell } from '../io/output.js';
import { readChainKeys, readSecret } from '../io/secrets.js';
import { loadDataSource } from './data-source-file.js';
import { recordLook, recordsLooks } from './looks.js';
import { checkSqliteFile, describeDatabase, optionsFromUrl } from './url.js';

export interface TrailNeeds {
  /** What the command needs the HMAC keys for, if at all. */
  keys?: 'check' | 'write';
  checkpoints?: CheckpointOptions | undefined;
  /** The name of a command that reads entries, for `selfAudit`. */
  look?: string | undefined;
}

/** `name` says which database it is, without credentials. */
type Work<T> = (trail: Trail, name: string) => Promise<T>;

/** Runs `work` on the trail that the flags name. It is not attached: nothing is captured, and no job runs. */
export async function withTrail<T>(flags: CommonFlags, needs: TrailNeeds, work: Work<T>): Promise<T> {
  const keys = needs.keys ? await readChainKeys(flags.keysFile) : [];
  return withDatabase(flags, false, async (bare, name) => {
    await checkSchema(bare.database).catch((error: unknown) => {
      const missing = /^Table ".*" is missing/.exec(messageOf(error))?.[0];
      throw missing
        ? new CliError(
            `${missing} in ${name}. Check the database, --table-prefix and --schema, or run "audit-chain migrate".`,
          )
        : error;
    });
    await mentionInbox(bare);
    if (needs.look) await noteLook(bare, flags, needs.look);
    const { checkpoints } = needs;
    const ordered = needs.keys && (await followChain(bare, keys, needs.keys === 'write'));
    const chain = { keys: ordered, keyedFrom: flags.keyedFrom, checkpoints };
    return work(new Trail(bare.dataSource, { ...bare.options, chain }), name);
  });
}

/** The same without keys, and whether or not the tables are there. */
export async function withDatabase<T>(flags: CommonFlags, mayCreate: boolean, work: Work<T>): Promise<T> {
  // It would write to standard output, and says nothing that the results do not.
  Logger.overrideLogger(false);
  const tables = tableOptions(flags);
  const dataSource = await findDataSource(flags, mayCreate);
  layoutOf(dataSource, tables);
  const name = describeDatabase(dataSource.options);
  await dataSource.initialize().catch((error: unknown) => {
    throw error instanceof CliError ? error : new CliError(`Cannot open ${name}: ${messageOf(error)}`);
  });
  try {
    return await work(new Trail(dataSource, tables), name);
  } catch (error) {
    const isForeign = /file is not a database/.test(messageOf(error));
    throw isForeign ? new CliError(`${name} is not a database, or is encrypted. Check the path.`) : error;
  } finally {
    await dataSource.destroy().catch(() => undefined);
  }
}

/** Only the application has the options and the code that make entries of what triggers have seen. */
async function mentionInbox({ database }: Trail): Promise<void> {
  const { dialect, tables } = database;
  const waits = await database
    .read(
      async (connection) =>
        (await dialect.hasTable(connection, tables, 'inbox')) &&
        new InboxTable(dialect, tables).newest(connection),
    )
    .catch(() => false);
  if (waits)
    tell('Some changes wait in the inbox until the application drains it. This command does not see them.');
}

/** Whoever can run this can read the tables, so a reader who may not write is told, and not stopped. */
async function noteLook(bare: Trail, flags: CommonFlags, command: string): Promise<void> {
  if (!(await recordsLooks(bare))) return;
  try {
    const keys =
      (await keyInUse(bare)) === null
        ? []
        : await followChain(bare, await readChainKeys(flags.keysFile), true);
    const trail = new Trail(bare.dataSource, { ...bare.options, chain: { keys } });
    await checkSecrets(trail);
    await recordLook(trail, command, flags);
  } catch (error) {
    tell(`This read is not on the record, though the trail has selfAudit. ${messageOf(error)}`);
  }
}

function tableOptions(flags: CommonFlags): TableOptions {
  const tablePrefix = flags.tablePrefix ?? fromEnvironment('AUDIT_TABLE_PREFIX');
  const schema = flags.schema ?? fromEnvironment('AUDIT_SCHEMA');
  const problem = TABLE_CHECKS.tablePrefix(tablePrefix ?? '', 'The table prefix');
  if (problem) throw new CliError(problem);
  return { tablePrefix, schema };
}

async function findDataSource(flags: CommonFlags, mayCreate: boolean): Promise<DataSource> {
  let { url, dataSource: file } = flags;
  if (url === undefined && file === undefined) {
    url = (await readSecret('AUDIT_DATABASE_URL', '--url'))?.text.trim();
    file = fromEnvironment('AUDIT_DATA_SOURCE');
    if (file === undefined) url ??= fromEnvironment('DATABASE_URL');
  }
  if (url !== undefined && file !== undefined) {
    throw new CliError('Both a database URL and a data source file are given. Give one of them.');
  }
  if (file !== undefined) return loadDataSource(file, mayCreate);
  if (url === undefined) {
    throw new CliError('No database is named. Give --url or --data-source, or set AUDIT_DATABASE_URL.');
  }
  const options = optionsFromUrl(url);
  checkSqliteFile(options, mayCreate);
  return new DataSource(options);
}

/** The key of the newest link; before there is one, that of the newest entry. */
async function keyInUse(trail: Trail): Promise<string | null> {
  const head = await trail.database.read((connection) => trail.chain.head(connection));
  if (head?.sequence) return head.keyId;
  const [newest] = await trail.database.read((connection) =>
    trail.entries.select(connection, combine('AND', []), raw('ORDER BY e.id DESC LIMIT 1')),
  );
  return newest?.row.keyId ?? null;
}

/** Puts the key in use first, where it writes: a link with a key that the application lacks would fail there for ever. */
async function followChain(trail: Trail, keys: readonly ChainKey[], writes: boolean): Promise<ChainKey[]> {
  const keyId = await keyInUse(trail);
  if (writes && keyId !== null && !keys.some(({ id }) => id === keyId)) {
    throw new CliError(
      `The trail is written with key ${JSON.stringify(keyId)}, which is not given, so nothing was changed. Add it to AUDIT_CHAIN_KEYS or --keys-file.`,
    );
  }
  return keys.toSorted((a, b) => Number(b.id === keyId) - Number(a.id === keyId));
}
