import { access, constants, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { CheckpointRefusedError } from '../../chain/checkpoints/refusal.js';
import { keyOfNewest } from '../../chain/sealing/seal-if-possible.js';
import { Findings, describeFindings } from '../../chain/verification/findings.js';
import { messageOf } from '../../entry/errors.js';
import { DamageNote } from '../../storage/tables/damage-note.js';
import type { ChainMonitor, MonitorParts } from '../chain-monitor.js';
import { error, warning, type DoctorFinding } from './finding.js';

export type EvidenceParts = MonitorParts & { monitor: ChainMonitor };

const SHORTEST_SECRET = 16;
const STALE_MS = 3_600_000;
const STORE_FIX = 'Check chain.checkpoints, or AUDIT_CHECKPOINT_DIR and the keys.';

export async function checkKeys(parts: EvidenceParts): Promise<DoctorFinding[]> {
  const { keyId, fit } = await keyOfNewest(parts);
  const key = `key ${JSON.stringify(keyId)}`;
  if (fit !== 'fits') {
    return error(
      'key_mismatch',
      fit === 'missing'
        ? `The newest entries were made with ${key}, which is not given here. Add it to AUDIT_CHAIN_KEYS or chain.keys.`
        : `The secret of ${key} does not fit the newest entry: it is wrong, or the entry was altered. Check AUDIT_CHAIN_KEYS or chain.keys.`,
    );
  }
  const { keys = [] } = parts.options.chain ?? {};
  if (!keys.length) {
    return warning(
      'keys_missing',
      'The chain has no keys, so whoever can write to the database can compute it again. Set the AUDIT_CHAIN_KEYS that "audit-chain keygen --hmac" prints, and give the module auditOptionsFromEnv().',
    );
  }
  const head = await parts.database.read((connection) => parts.chain.head(connection));
  if (keyId === null && head?.sequence && !parts.monitor.isAttached) {
    return warning(
      'keys_missing',
      'Keys are given here, and the newest entries have none. Give the module auditOptionsFromEnv(), and start the application with the same variables.',
    );
  }
  return Buffer.byteLength(keys[0]!.secret) < SHORTEST_SECRET
    ? warning(
        'key_weak',
        `The secret of key "${keys[0]!.id}" is shorter than ${SHORTEST_SECRET} bytes, so it can be guessed from the hashes. Make another with "audit-chain keygen --hmac", put it first, and keep this one after it.`,
      )
    : [];
}

export async function checkCheckpoints(parts: EvidenceParts): Promise<DoctorFinding[]> {
  const { monitor, database, chain, options } = parts;
  const { checkpoints } = monitor;
  if (!checkpoints.hasStore) {
    const fix = checkpoints.canSign
      ? 'Set'
      : 'Set the AUDIT_SIGNER_KEY that "audit-chain keygen" prints, and';
    return warning(
      'checkpoints_missing',
      `No checkpoints are kept, so the newest entries can be removed unnoticed. ${fix} AUDIT_CHECKPOINT_DIR (or chain.checkpoints.store) to a place that database users cannot write to.`,
    );
  }
  const findings = new Findings();
  let newest;
  try {
    newest = await checkpoints.newest(findings);
    const [untrusted] = findings.summary().errors;
    if (untrusted) return error('checkpoint_store', `${untrusted.message} ${STORE_FIX}`);
    if (checkpoints.canSign) await tryStore(parts);
  } catch (cause) {
    if (cause instanceof CheckpointRefusedError) return [];
    return error('checkpoint_store', `${messageOf(cause).replace(/\.$/, '')}. ${STORE_FIX}`);
  }

  const head = await database.read((connection) => chain.head(connection));
  if (newest && (newest.chainId !== head?.chainId || newest.sequence > head.sequence)) {
    return error(
      'checkpoint_store',
      'The newest checkpoint is of another chain, or of a longer one. Give each database a store of its own; if this one has that, run "audit-chain verify".',
    );
  }
  const covered = newest?.sequence ?? 0;
  const [next] = (await database.read((connection) => chain.links(connection, covered, 1))).items;
  const patienceMs = Math.max(STALE_MS, 3 * (options.chain?.checkpoints?.everyMs ?? 0));
  const since = Math.max(Date.parse(next?.row?.createdAt ?? ''), newest?.time.getTime() ?? 0);
  return Date.now() - since > patienceMs || (next && !newest && !checkpoints.canSign)
    ? warning(
        'checkpoints_stale',
        `No checkpoint covers the entries from sequence ${covered + 1} on. Give the application AUDIT_SIGNER_KEY and this store, or run "audit-chain checkpoint" on a schedule.`,
      )
    : [];
}

/** A directory can be asked. Any other store, and a signer, show their faults only by making a checkpoint. */
async function tryStore({ monitor, options }: EvidenceParts): Promise<void> {
  const { store, signer } = options.chain!.checkpoints!;
  if (typeof store === 'string') {
    await checkWritable(resolve(store)).catch((cause: unknown) => {
      throw new Error(`The checkpoint store cannot be written to: ${messageOf(cause)}`);
    });
  }
  if (monitor.isAttached && (typeof store !== 'string' || signer || monitor.issueFailure))
    await monitor.checkpoint(false);
}

/** A directory that is missing is made with the first checkpoint, so then its parent counts. */
async function checkWritable(path: string): Promise<void> {
  const found = await stat(path).catch((cause: NodeJS.ErrnoException) => {
    if (cause.code !== 'ENOENT' || dirname(path) === path) throw cause;
  });
  if (!found) return checkWritable(dirname(path));
  if (!found.isDirectory()) throw new Error(`"${path}" is not a directory`);
  await access(path, constants.W_OK);
}

/** What other checks have found. The doctor verifies nothing itself, so that it is quick on any trail. */
export async function checkDamage({ monitor, database }: EvidenceParts): Promise<DoctorFinding[]> {
  const { result } = monitor.incident;
  if (!result && (await new DamageNote(database).read()) === undefined) return [];
  return error(
    'chain_damaged',
    `The chain has failed a verification${result ? `: ${describeFindings(result)}` : ''}. Run "audit-chain verify" to see where.`,
  );
}
