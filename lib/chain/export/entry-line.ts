import { TEXT_FIELDS } from '../../entry/audit-entry.js';
import { canonicalJson } from '../../entry/canonical-json.js';
import { PROOF_FIELDS, toAuditEntry, type StoredEntry } from '../../entry/entry-row.js';

/** The fields that a line shows exactly as they are stored, in the order in which it shows them. */
export const LINE_TEXTS = ['createdAt', ...TEXT_FIELDS] as const;

/** The hashed fields that a line shows as JSON objects. */
export const VALUE_FIELDS = ['oldValues', 'newValues', 'meta'] as const;

/** JSON allows these unescaped, but terminals obey them and some readers end a line at them. */
const UNSAFE = /[\u007f-\u009f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff]/g;

/** Rewrites JSON text so that it is safe to print. It parses to the same value. */
export function printableJson(json: string): string {
  return json.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/**
 * One entry as one line of JSON, without the newline: the fields of an `AuditEntry`, and under
 * `proof` whatever else is needed to compute its hashes again. docs/reference/format.md specifies it.
 */
export function entryLine(stored: StoredEntry): string {
  const { id, row, link } = stored;
  const entry = toAuditEntry(stored);
  const texts: Record<string, unknown> = { id };
  for (const field of LINE_TEXTS) texts[field] = row[field];

  const proof: Record<string, unknown> = { version: row.version };
  if (link && link.keyId !== null) proof.linkKeyId = link.keyId;
  for (const field of PROOF_FIELDS) if (row[field] !== null) proof[field] = row[field];

  let values = '';
  for (const field of VALUE_FIELDS) {
    const shown = canonicalJson(entry[field]);
    values += `"${field}":${shown},`;
    // They differ where personal values are filled in, and where the stored text is damaged.
    if (shown !== (row[field] ?? 'null')) proof[field] = row[field];
  }

  const { chained, erased, sequence, prevHash, hash } = entry;
  const start = JSON.stringify(texts).slice(0, -1);
  const end = JSON.stringify({ chained, erased, sequence, prevHash, hash, proof }).slice(1);
  return printableJson(`${start},${values}"context":${canonicalJson(entry.context)},${end}`);
}
