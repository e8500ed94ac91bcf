import { describeFindings, type ChainError, type VerifyResult } from '../chain/verification/findings.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { alertChannels, type AlertChannel, type AlertOptions } from './alerts.js';

interface Listener {
  send: AlertChannel;
  /** The damage that it has been told of since the chain was last clean. */
  told: Set<string>;
  sending?: Promise<void> | undefined;
}

/** What stays the same about a piece of damage while the chain grows. */
function identity({ reason, entryId, sequence }: ChainError): string {
  if (/^(key|head|checkpoint)_/.test(reason)) return reason;
  return entryId === null ? `link ${sequence}` : `entry ${entryId}`;
}

/** Remembers that the chain is damaged, from a finding until a clean verification of all of it. */
export class Incident {
  /** The latest failed result; undefined while all is well. */
  result: VerifyResult | undefined;
  /** Grows with each failed result, so that a verification can tell if there was one while it ran. */
  failures = 0;
  private readonly listeners: Listener[];

  constructor(alerts: AlertOptions | undefined) {
    const log: AlertChannel = (result) => {
      logger.error(`The audit chain failed verification: ${describeFindings(result)}.`);
      return Promise.resolve();
    };
    this.listeners = [log, ...(alerts ? alertChannels(alerts) : [])].map((send) => ({
      send,
      told: new Set(),
    }));
  }

  open(result: VerifyResult): void {
    this.result = result;
    this.failures++;
  }

  close(): void {
    this.result = undefined;
    for (const listener of this.listeners) listener.told = new Set();
  }

  /**
   * Alerts, in the background, each target that has not heard of this incident. Damage often cannot
   * be repaired and must not hide what comes later, so a whole verification also reports any that is new.
   */
  announce(result: VerifyResult, extent: 'whole' | 'part', signal: AbortSignal): void {
    const damage = result.errors.map(identity);
    for (const listener of this.listeners) {
      const { told } = listener;
      const isNews = extent === 'whole' ? damage.some((one) => !told.has(one)) : told.size === 0;
      if (!isNews || listener.sending) continue;
      listener.sending = outsideScope(() => listener.send(result, signal))
        .then(() => damage.forEach((one) => told.add(one)))
        .catch((error: unknown) => logger.error(messageOf(error)))
        .finally(() => (listener.sending = undefined));
    }
  }

  /** Resolves when no alert is on its way. */
  async delivered(): Promise<void> {
    for (const { sending } of this.listeners) await sending;
  }
}
