import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { readTime, type TimeSpan } from '../../entry/instant.js';

/** The flags that every command takes, before or after its name. */
export interface CommonFlags {
  url?: string;
  dataSource?: string;
  tablePrefix?: string;
  schema?: string;
  keysFile?: string;
  keyedFrom?: number;
  json?: boolean;
}

export function addCommonFlags(program: Command): void {
  const keyedFrom = new Option('--keyed-from <sequence>', 'the first link that must have a key');
  if (process.env.AUDIT_KEYED_FROM !== '') keyedFrom.env('AUDIT_KEYED_FROM');
  program
    .option(
      '-u, --url <url>',
      'postgres://, mysql:// or sqlite: URL, or a SQLite file (env: AUDIT_DATABASE_URL)',
      given,
    )
    .option(
      '-d, --data-source <file>',
      'file that exports a TypeORM DataSource (env: AUDIT_DATA_SOURCE)',
      given,
    )
    .option('--table-prefix <prefix>', 'defaults to audit_ (env: AUDIT_TABLE_PREFIX)')
    .option('--schema <name>', 'PostgreSQL schema or MySQL database of the tables (env: AUDIT_SCHEMA)', given)
    .option('--keys-file <file>', 'HMAC keys, one id:secret a line (env: AUDIT_CHAIN_KEYS)', given)
    .addOption(keyedFrom.argParser(wholeNumber(1)))
    .option('--json', 'print the result as JSON');
}

/** An unset shell variable gives an empty argument, and `--type "$TYPE"` must not then mean every type. */
export function given(value: string): string {
  if (value.trim() === '') throw new InvalidArgumentError('It must not be empty.');
  return value;
}

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, given(value)];
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): (value: string) => number {
  const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `from ${min} to ${max}`;
  return (value) => {
    if (/^\d+$/.test(value) && Number(value) >= min && Number(value) <= max) return Number(value);
    throw new InvalidArgumentError(`It must be a whole number, ${range}.`);
  };
}

function spanOf(value: string): TimeSpan {
  const span = readTime(value);
  if (span) return span;
  throw new InvalidArgumentError(
    'It must be a real date in ISO 8601, such as 2025-01-31 or 2025-01-31T12:00Z.',
  );
}

export const instant = (value: string): Date => new Date(spanOf(value).start);

/** A date alone means all of that day. */
export const lastInstant = (value: string): Date => new Date(spanOf(value).end - 1);

export const yesFlag = (): Option => new Option('-y, --yes', 'do not ask first');

/** An empty variable counts as unset. */
export function fromEnvironment(variable: string): string | undefined {
  return process.env[variable]?.trim() || undefined;
}
