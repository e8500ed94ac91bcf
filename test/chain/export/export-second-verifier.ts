// A verifier for exports of the whole trail that follows docs/reference/format.md and shares no code with lib/.
// It holds the file in memory, and trusts JSON.parse with repeated keys and long numbers.
import { createHash, createHmac, createPublicKey, verify } from 'node:crypto';

export interface Trust {
  secrets?: Record<string, string>;
  checkpoint?: { note: string; verifierKey: string };
}

const PARTS: Record<string, string[]> = {
  actor: ['actorSalt', 'ipAddress', 'userAgent'],
  personal: ['personalSalt', 'personalValues'],
  values: ['valuesSalt', 'description', 'path', 'oldValues', 'newValues', 'meta'],
};
const DIGESTED = `version keyId chained kind event hook outcome severity entityType entityId formerEntityId
  userId userType impersonatorId tenantId requestId transactionId createdAt`.split(/\s+/);
const SHOWN = `id description ipAddress userAgent path batchId oldValues newValues meta context erased
  sequence prevHash hash proof`
  .split(/\s+/)
  .concat(DIGESTED.slice(2));

function J(value: any): string {
  if (value === null || typeof value !== 'object') return JSON.stringify(value ?? null);
  if (Array.isArray(value)) return `[${value.map(J).join()}]`;
  return `{${Object.keys(value)
    .sort()
    .map((key) => `${J(key)}:${J(value[key])}`)
    .join()}}`;
}

const SHA = (text: string) => createHash('sha256').update(text).digest('hex');

class Broken extends Error {}
function need(holds: unknown, reason: string): void {
  if (!holds) throw new Broken(reason);
}

/** The reason of the first rule that is broken, or `valid`. */
export function secondOpinion(file: string, trust: Trust = {}): string {
  try {
    check(
      file
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
      trust,
    );
    return 'valid';
  } catch (error) {
    if (error instanceof Broken) return error.message;
    throw error;
  }
}

function check([header, ...lines]: any[], { secrets = {}, checkpoint }: Trust): void {
  const H = (keyId: string | null, input: unknown[]) => {
    need(keyId === null || keyId in secrets, 'key_missing');
    return keyId === null
      ? SHA(J(input))
      : createHmac('sha256', secrets[keyId]).update(J(input)).digest('hex');
  };
  const linkHash = (keyId: string | null, ...rest: unknown[]) =>
    H(keyId, ['audit-chain/link', keyId, ...rest]);
  const closing = lines.pop();
  need(closing?.end === 'audit-chain-export' && closing.entries === lines.length, 'entry_missing');

  const genesis = SHA(J(['audit-chain/genesis', header.chainId]));
  const known: [number, string][] = [[0, genesis]];
  const [gaps, runs, digests, erasures] = [[] as any[], [] as any[], new Set(), new Set()];
  let before = { sequence: 0, hash: genesis, linkKeyId: null as string | null };
  let hasOrdinary = false;
  let beganUnkeyed = !Object.keys(secrets).length;
  const entries = lines.map((line) => storedEntry(line, H));
  const sealed = entries.filter(({ sequence }) => sequence !== null);

  for (const entry of sealed) {
    const { sequence, prevHash, hash, linkKeyId, event, shown } = entry;
    need(entry.chained, 'entry_altered');
    need(linkHash(linkKeyId, sequence, entry.id, entry.digest, prevHash) === hash, 'link_altered');
    if (sequence > before.sequence + 1) gaps.push([before, entry, hasOrdinary]);
    else need(sequence > before.sequence && prevHash === before.hash, 'chain_broken');
    need(!digests.has(entry.digest) && digests.add(entry.digest), 'entry_copied');

    const isSystem = entry.kind === 'system' && entry.entityType === '$audit';
    const account = isSystem && (linkKeyId === null || entry.keyId !== null) ? shown.meta : null;
    need(linkKeyId !== null || before.linkKeyId === null, 'key_stripped');
    if (linkKeyId !== null && before.linkKeyId === null && before.sequence > 0) {
      need(event === 'keys_enabled' && account?.prevHash === prevHash, 'key_stripped');
    }
    beganUnkeyed ||= event === 'keys_enabled' && account !== null && linkKeyId !== null;
    if (event === 'erased' && account) {
      for (const part in PARTS) for (const id of account.entries[part] ?? []) erasures.add(`${part} ${id}`);
    }
    for (const run of event === 'pruned' && account ? account.runs : []) {
      const [first, last, from, to, links] = run;
      let current = from;
      for (const [offset, [id, digest, keyId]] of (links ?? []).entries()) {
        known.push([first + offset, (current = linkHash(keyId, first + offset, id, digest, current))]);
      }
      const bridges = links === null || (links.length === last - first + 1 && current === to);
      need(first <= last && last < sequence && bridges, 'prune_invalid');
      known.push([last, to]);
      runs.push(run);
    }
    known.push([sequence, hash]);
    hasOrdinary ||= !isSystem;
    before = entry;
  }
  need(!Object.keys(secrets).length || !sealed.length || before.linkKeyId !== null, 'key_stripped');
  need(
    beganUnkeyed || entries.every(({ hash, chained, keyId }) => hash || !chained || keyId !== null),
    'key_stripped',
  );

  for (const { id, kind, shown } of sealed) {
    for (const part of shown.erased) {
      need(erasures.has(`${part} ${id}`) && !(kind === 'system' && part === 'values'), 'erasure_unaccounted');
    }
  }
  for (const [start, end, needsBridge] of gaps) {
    let [next, hash] = [start.sequence + 1, start.hash];
    while (next < end.sequence) {
      const run = runs.find(([first]) => first === next);
      need(run, 'entry_missing');
      need(run[2] === hash && (run[4] !== null || !needsBridge), 'prune_invalid');
      [next, hash] = [run[1] + 1, run[3]];
    }
    need(next === end.sequence && hash === end.prevHash, 'prune_invalid');
  }

  const holds = ({ sequence, hash }: { sequence: number; hash: string }) =>
    sequence <= before.sequence && known.every(([at, found]) => at !== sequence || found === hash);
  need(holds(header.head), 'head_mismatch');
  if (!checkpoint) return;
  const signed = openNote(checkpoint.note, checkpoint.verifierKey);
  need(signed.chainId === header.chainId && holds(signed), 'checkpoint_mismatch');
}

function storedEntry(shown: any, H: (keyId: string | null, input: unknown[]) => string) {
  const entry = { ...shown, keyId: null, linkKeyId: null, personalValues: null, erased: null, shown };
  for (const field of ['oldValues', 'newValues', 'meta']) entry[field] = shown[field] && J(shown[field]);
  for (const field of [
    ...PARTS.personal,
    'actorSalt',
    'valuesSalt',
    'version',
    'keyId',
    'linkKeyId',
    'digest',
    'erased',
  ]) {
    entry[field] = shown.proof[field] ?? null;
  }
  for (const field of ['oldValues', 'newValues', 'meta'])
    if (field in shown.proof) entry[field] = shown.proof[field];
  need(entry.version === 1, 'unknown_format');

  const kept = JSON.parse(entry.erased) ?? {};
  const isBlank = (part: string) => PARTS[part]?.every((field) => entry[field] === null);
  const commitments = Object.entries(PARTS).map(([part, fields]) =>
    isBlank(part)
      ? (kept[part] ?? null)
      : SHA(J([`audit-chain/${part}`, ...fields.map((field) => entry[field])])),
  );
  const digest = H(entry.keyId, [
    'audit-chain/entry',
    ...DIGESTED.map((field) => entry[field]),
    ...commitments,
  ]);
  need(digest === entry.digest && Object.keys(kept).every(isBlank), 'entry_altered');

  const personal = JSON.parse(entry.personalValues);
  const seen = (side: string) => {
    const values = JSON.parse(entry[`${side}Values`]);
    if (personal) return values && { ...values, ...personal[side] };
    for (const key in kept.personal ? values : {})
      if (values[key] === '***PERSONAL***') values[key] = '***ERASED***';
    return values;
  };
  const expected = [
    seen('old'),
    seen('new'),
    JSON.parse(entry.meta),
    Object.keys(kept).sort(),
    SHOWN.toSorted(),
  ];
  const actual = [shown.oldValues, shown.newValues, shown.meta, shown.erased, Object.keys(shown).sort()];
  need(J(actual) === J(expected), 'entry_altered');
  return entry;
}

function openNote(note: string, verifierKey: string) {
  const [, name, keyId, base64] = /^([^+]+)\+([^+]+)\+(.+)$/.exec(verifierKey)!;
  const x = Buffer.from(base64, 'base64').subarray(1).toString('base64url');
  const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' });
  const [text, signatures] = note.split('\n\n');
  const isGood = (line: string) => {
    const [dash, signer, encoded = ''] = line.split(' ');
    const bytes = Buffer.from(encoded, 'base64');
    const isOurs = dash === '\u2014' && signer === name && bytes.toString('hex', 0, 4) === keyId;
    return isOurs && verify(null, Buffer.from(`${text}\n`), key, bytes.subarray(4));
  };
  const fields = /^nestjs-audit-chain checkpoint v1\nchain (.+)\nlength (\d+)\nhead (.+)\ntime .+$/.exec(
    text,
  );
  need(fields && signatures.split('\n').some(isGood), 'checkpoint_invalid');
  return { chainId: fields![1], sequence: Number(fields![2]), hash: fields![3] };
}
