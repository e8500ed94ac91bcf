import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DataSource } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';

export type DatabaseName = 'sqlite' | 'postgres' | 'mariadb';

const URLS = { postgres: process.env.AUDIT_TEST_POSTGRES_URL, mariadb: process.env.AUDIT_TEST_MARIADB_URL };

/** A server's address from the environment. In CI, a missing one is a failure and not a skip. */
export function serverUrl(variable: string): string | undefined {
  const url = process.env[variable];
  if (!url && process.env.CI) throw new Error(`${variable} is not set, and CI runs every test.`);
  return url;
}

/** SQLite, and each server whose URL is in the environment. AUDIT_TEST_DATABASES picks some of those. */
export const DATABASES = (['sqlite', 'postgres', 'mariadb'] as const).filter(
  (name): name is DatabaseName =>
    (process.env.AUDIT_TEST_DATABASES?.includes(name) ?? true) &&
    (name === 'sqlite' || serverUrl(`AUDIT_TEST_${name.toUpperCase()}_URL`) !== undefined),
);

/** For `describe` blocks that apply to some databases only. */
export function onDatabases(names: DatabaseName[], title: string, body: (name: DatabaseName) => void) {
  for (const name of names) {
    (DATABASES.includes(name) ? describe : describe.skip)(`${title} on ${name}`, () => body(name));
  }
}

export interface TestDatabase {
  name: DatabaseName;
  /** The name of the database, or the path of its file. */
  database: string;
  /** As the CLI takes it. */
  url: string;
  options: DataSourceOptions;
  drop(): Promise<void>;
}

/** Runs SQL over a connection that the module knows nothing of. */
export async function withConnection<T>(options: DataSourceOptions, work: (plain: DataSource) => Promise<T>) {
  const plain = await new DataSource(options).initialize();
  try {
    return await work(plain);
  } finally {
    await plain.destroy();
  }
}

/** A new, empty database. `clause` follows CREATE DATABASE on MariaDB. */
export async function createDatabase(name: DatabaseName, clause = ''): Promise<TestDatabase> {
  if (name === 'sqlite') {
    const folder = mkdtempSync(join(tmpdir(), 'audit-test-'));
    const database = join(folder, 'test.sqlite');
    const options = { type: 'better-sqlite3', database, enableWAL: true } as const;
    const drop = async () => rmSync(folder, { recursive: true, force: true });
    return { name, database, url: `sqlite:${database}`, options, drop };
  }
  const database = `audit_test_${randomBytes(6).toString('hex')}`;
  const type =
    name === 'postgres' ? 'postgres' : ((process.env.AUDIT_TEST_MYSQL_DRIVER ?? 'mysql') as 'mysql');
  const admin = (text: string) => withConnection({ type, url: URLS[name] }, (server) => server.query(text));
  await admin(`CREATE DATABASE ${database} ${name === 'mariadb' ? clause : ''}`);
  const url = Object.assign(new URL(URLS[name]!), { pathname: `/${database}` }).href;
  const drop = () => admin(`DROP DATABASE ${database}${name === 'postgres' ? ' WITH (FORCE)' : ''}`);
  return { name, database, url, options: { type, url }, drop };
}
