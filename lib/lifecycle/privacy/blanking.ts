import type { Findings } from '../../chain/verification/findings.js';
import { checkDigest, checkOwnHashes } from '../../chain/verification/own-hashes.js';
import { ERASABLE_PARTS, ERASED, REDACTED } from '../../entry/audit-entry.js';
import { canonicalJson } from '../../entry/canonical-json.js';
import { commitment } from '../../entry/digest.js';
import { PERSONAL, parseValues, type EntryRow, type StoredEntry } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Blanking } from '../../storage/tables/erase-queries.js';
import type { FieldTest, SubjectTrail } from './subject-trail.js';

/**
 * What erasing the subject does to an entry; undefined if nothing. A part that is blank already is
 * left out, so a blank made by hand never gains an account. The commitments kept are those of what
 * the parts hold now, so an altered entry fails its digest afterwards as it did before.
 */
export function blankingFor(
  entry: StoredEntry,
  subject: SubjectTrail,
  allValues: boolean,
): Blanking | undefined {
  const { id, row } = entry;
  const isOnRecord = subject.isOnRecord(entry);
  if (!isOnRecord && !subject.isActor(row)) return undefined;
  const values = allValues ? row.kind !== 'system' : isOnRecord && holdsUnmarked(row, subject.isPersonal);
  const wanted = { actor: subject.ownsAddress(entry), personal: isOnRecord || values, values };
  const kept = ERASABLE_PARTS.map(
    (part) => [part, wanted[part] ? commitment(row, part) : null] as const,
  ).filter(([, hash]) => hash !== null);
  if (!kept.length) return row.context === null ? undefined : { id, parts: [], erased: row.erased };
  const erased = canonicalJson({ ...parseValues(row.erased), ...Object.fromEntries(kept) });
  return { id, parts: kept.map(([part]) => part), erased };
}

/** An entry from before a field was marked as personal, perhaps under a former name, has it among the other values. */
function holdsUnmarked(row: EntryRow, isPersonal: FieldTest | undefined): boolean {
  if (!isPersonal) return false;
  const [old, fresh] = [parseValues(row.oldValues), parseValues(row.newValues)];
  const isReadable = (value: unknown): boolean =>
    ![undefined, null, PERSONAL, REDACTED].includes(value as string);
  // The entry of `anonymize()` has ERASED as the old value, and a placeholder as the new.
  return Object.keys({ ...old, ...fresh })
    .filter(isPersonal)
    .some((key) => old?.[key] !== ERASED && (isReadable(old?.[key]) || isReadable(fresh?.[key])));
}

/** A missing key is no obstacle: commitments need none, and the entry stays as checkable as it was. */
export function isDamaged({ id, row, link }: StoredEntry, keyring: Keyring, findings: Findings): boolean {
  if (link) return checkOwnHashes(link, row, keyring, findings) === 'damaged';
  return row.chained && checkDigest({ entryId: id }, row, keyring, findings) === 'damaged';
}
