import { CHECKPOINTS_CHECK, type CheckpointOptions } from '../chain/checkpoints/checkpoint-options.js';
import { listOf, milliseconds, must, shape, wholeNumber, type Check } from '../entry/checks.js';
import type { ChainKey } from '../entry/keyring.js';
import { ALERTS_CHECK, type AlertOptions } from './alerts.js';

/** The `chain` option. */
export interface ChainOptions {
  /** Secrets for HMAC-SHA-256. The first key writes; all verify. */
  keys?: readonly ChainKey[];
  /**
   * The first sequence number that must have a key: 1 if the chain has had keys from its start.
   * With it, a chain that was computed again without keys is not taken for one from before keys.
   */
  keyedFrom?: number;
  /** How long after a commit its entries are sealed. Defaults to 75. */
  sealIntervalMs?: number;
  /** Signed statements on the chain, kept outside the database. They expose a cut tail or a rewritten chain. */
  checkpoints?: CheckpointOptions;
  /**
   * How often the whole chain is verified in the background. By default it is not.
   *
   * The first run starts a minute after start-up (or after `verifyEveryMs`, if that is shorter). The period
   * counts from the end of a run, so runs never overlap.
   */
  verifyEveryMs?: number;
  /**
   * Told, once for each incident, when a check in the background finds damage.
   *
   * A target that could not be reached is tried again at the next scheduled verification or checkpoint.
   * Shutdown waits up to five seconds for alerts and the last checkpoint.
   */
  alerts?: AlertOptions;
}

const key = shape(
  {
    id: must(
      '1 to 64 letters, digits, dots, dashes and underscores',
      (id) => typeof id === 'string' && /^[\w.-]{1,64}$/.test(id),
    ),
    secret: must(
      'a non-empty string or Buffer',
      (secret) => (typeof secret === 'string' || ArrayBuffer.isView(secret)) && (secret as string).length > 0,
    ),
  },
  ['id', 'secret'],
);

export const KEYS_CHECK: Check = (value, name) => {
  const problem = listOf(key)(value, name);
  if (problem) return problem;
  const ids = (value as ChainKey[]).map(({ id }) => id);
  const repeated = ids.find((id, index) => ids.indexOf(id) !== index);
  return repeated && `${name} has the id "${repeated}" twice. Give each key an id of its own.`;
};

export const CHAIN_CHECK = shape({
  keys: KEYS_CHECK,
  keyedFrom: wholeNumber(1, Number.MAX_SAFE_INTEGER),
  sealIntervalMs: wholeNumber(0, 2 ** 31 - 1),
  checkpoints: CHECKPOINTS_CHECK,
  verifyEveryMs: milliseconds,
  alerts: ALERTS_CHECK,
});
