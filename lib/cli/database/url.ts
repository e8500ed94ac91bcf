import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { DataSourceOptions } from 'typeorm';
import { CliError } from '../io/exit.js';
import { tlsOptions } from './tls.js';

const CONNECT_TIMEOUT_MS = 15_000;
const FORMS = 'Use postgres://user@host/database, mysql://user@host/database, or sqlite:path/to/file.';

/** The TypeORM options for a database URL or the path of a SQLite file. */
export function optionsFromUrl(url: string): DataSourceOptions {
  const scheme = /^([a-z][a-z0-9+.-]+):/i.exec(url)?.[1]!.toLowerCase();
  switch (scheme) {
    case undefined:
      return sqliteOptions(url);
    case 'sqlite':
    case 'sqlite3':
    case 'better-sqlite3':
      return sqliteOptions(url.replace(/^[^:]+:(\/\/)?/, ''));
    case 'file':
      return sqliteOptions(url.startsWith('file://') ? fileURLToPath(url) : url.slice('file:'.length));
    case 'postgres':
    case 'postgresql':
      checkServerUrl(url);
      return secured({ type: 'postgres', url, connectTimeoutMS: CONNECT_TIMEOUT_MS });
    case 'mysql':
    case 'mariadb':
      if (checkServerUrl(url).pathname.length < 2) throw new CliError(`The URL names no database. ${FORMS}`);
      // TypeORM drops the query of a URL. The driver reads it from `uri`.
      return secured({ type: 'mysql', url, connectTimeout: CONNECT_TIMEOUT_MS, extra: { uri: url } });
    default:
      throw new CliError(`The database URL is of no supported kind. ${FORMS}`);
  }
}

const secured = (options: DataSourceOptions): DataSourceOptions => ({ ...options, ...tlsOptions(options) });

function sqliteOptions(path: string): DataSourceOptions {
  if (path === '') throw new CliError(`The database URL names no file. ${FORMS}`);
  return { type: 'better-sqlite3', database: path };
}

/** A password with an unescaped `/`, `?` or `#` would be taken for a host, and end up in a message. */
function checkServerUrl(url: string): URL {
  try {
    // PostgreSQL allows a user with no host, for a Unix socket.
    const parsed = new URL(url.replace('@/', '@localhost/'));
    decodeURIComponent(parsed.username + parsed.password);
    const rest = parsed.pathname + parsed.hash + (parsed.pathname ? '' : parsed.search);
    if (!rest.includes('@') && url.includes('://')) return parsed;
  } catch {
    // The parser's error holds the URL.
  }
  throw new CliError(
    `The database URL cannot be read. Percent-encode any of / ? # % in its password (# is %23). ${FORMS}`,
  );
}

/** SQLite and TypeORM would create a mistyped file, and its directory too. */
export function checkSqliteFile(options: DataSourceOptions, mayCreate: boolean): void {
  if (options.type !== 'better-sqlite3') return;
  if (options.database === ':memory:') {
    throw new CliError('An in-memory SQLite database is empty in every new process. Name a file.');
  }
  const path = resolve(options.database);
  const found = statSync(path, { throwIfNoEntry: false });
  if (found?.isFile()) return;
  if (found) throw new CliError(`"${path}" is not a file. Name the SQLite file itself.`);
  if (mayCreate && statSync(dirname(path), { throwIfNoEntry: false })?.isDirectory()) return;
  throw new CliError(`There is no SQLite file "${path}". Check the path. ${FORMS}`);
}

/** Names a database for messages, without its credentials. */
export function describeDatabase(options: DataSourceOptions): string {
  if (options.type === 'better-sqlite3') return `SQLite file "${resolve(options.database)}"`;
  const { replication } = options as { replication?: { master: object } };
  const { url, host, port, database } = (replication?.master ?? options) as Record<
    string,
    string | undefined
  >;
  if (!url) return `database "${database}" on ${host ?? 'localhost'}${port ? `:${port}` : ''}`;
  // A data source file may have a URL that only its driver can read, so all before the last @ is dropped.
  const [, server, path] = /^(?:.*@|[^/]*\/\/)?([^/?#]*)\/?([^?#]*)/s.exec(url.replace(/\?\w+=.*/s, ''))!;
  return `database "${path}" on ${server || 'localhost'}`;
}
