import { isRecord } from '../../entry/checks.js';
import { entryDigest } from '../../entry/digest.js';
import { FORMAT_VERSION, type EntryRow } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { ENTRY_FIELDS } from '../../storage/layout.js';

// Version 1 of the format. A file is named
// `<trail>-<milliseconds since 1970>-<unique>-<number of entries>.jsonl`. It is written under a temporary
// name, flushed to disk and renamed, and never changes afterwards. Later releases will go on reading this
// version.
//
// The first line is
// `{"format":"nestjs-audit-chain/spool","version":1,"trail":"9f2c41d07be35a68","entries":2}`.
//
// Each line after the first is one entry: every column of `audit_logs` but `id`, named in camel case, with
// the exact text that will be stored.
//
// `trail` is the first 16 hex digits of the SHA-256 of the JSON array
// `[chain id, database name or SQLite path, schema or null, table prefix]`. So a copy of a database does not
// take the original's entries.

const FORMAT = 'nestjs-audit-chain/spool';
const VERSION = 1;

const NEVER_NULL = new Set<string>(['kind', 'event', 'outcome', 'severity', 'digest']);

export interface SpoolHeader {
  version: number;
  /** Whose entries these are. */
  trail: string;
  entries: number;
}

export interface SpoolContent {
  /** The entries that verify. */
  rows: EntryRow[];
  /** What is wrong with the rest. */
  damage?: string;
  /** Why this process must leave the file to another. */
  unreadable?: string;
}

export function spoolText(trail: string, rows: readonly EntryRow[]): string {
  const header = { format: FORMAT, version: VERSION, trail, entries: rows.length };
  return [header, ...rows].map((line) => `${JSON.stringify(line)}\n`).join('');
}

function parseLine(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

export function spoolHeader(text: string): SpoolHeader | undefined {
  const header = parseLine(text.split('\n', 1)[0]!);
  return header?.format === FORMAT ? (header as unknown as SpoolHeader) : undefined;
}

export function isEntryRow(value: Record<string, unknown>): value is Record<string, unknown> & EntryRow {
  return ENTRY_FIELDS.every((field) => {
    if (field === 'version') return Number.isInteger(value.version);
    if (field === 'chained') return typeof value.chained === 'boolean';
    if (field === 'createdAt') return new Date(String(value.createdAt)).toJSON() === String(value.createdAt);
    // A row with a part blanked as if by erasure would still have the right digest.
    if (field === 'erased') return value.erased === null;
    return typeof value[field] === 'string' || (value[field] === null && !NEVER_NULL.has(field));
  });
}

/** Each line stands alone, so damage costs only the lines that it touches. */
export function parseSpool(text: string, trail: string, keyring: Keyring): SpoolContent {
  const newer = { rows: [], unreadable: 'a newer release wrote it. Upgrade nestjs-audit-chain' };
  const header = spoolHeader(text);
  if (header && header.version > VERSION) return newer;
  if (header && header.trail !== trail) return { rows: [], damage: 'it belongs to another trail' };
  const rows: EntryRow[] = [];
  let damage = header ? undefined : 'its first line is damaged';
  for (const line of text.split('\n').slice(1)) {
    if (line === '') continue;
    const row = parseLine(line);
    if (Number(row?.version) > FORMAT_VERSION) return newer;
    if (!row || !isEntryRow(row)) {
      damage = 'a line is torn or damaged';
      continue;
    }
    const hasher = keyring.hasher(row.keyId);
    if (!hasher)
      return { rows: [], unreadable: 'it was made with a key that is not in chain.keys. Add that key' };
    // Anyone who can write the file can compute a digest that has no key.
    if (row.keyId === null && keyring.writeKeyId !== null)
      damage = 'an entry has no key though the chain has';
    else if (entryDigest(row, hasher) !== row.digest) damage = 'the digest of an entry does not verify';
    else rows.push(row);
  }
  return { rows, damage: damage ?? (rows.length < header!.entries ? 'it is cut short' : undefined) };
}
