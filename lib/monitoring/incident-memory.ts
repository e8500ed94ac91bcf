import type { ChainErrorReason, VerifyResult } from '../chain/verification/findings.js';
import { logger } from '../context/logger.js';
import { messageOf } from '../entry/errors.js';
import type { Database } from '../storage/database.js';
import { DamageNote } from '../storage/tables/damage-note.js';

const NOTE = /^([a-z_]{1,30}) (-?\d{1,16})? (-?\d{1,19})? ([\d:.TZ-]{24})$/;

/** Carries a finding over a restart. The note is only a reason to verify again, so forging one achieves nothing. */
export class IncidentMemory {
  /** The last write failed, and is worth another try. */
  isBehind = false;
  private readonly note: DamageNote;

  constructor(database: Database) {
    this.note = new DamageNote(database);
  }

  /** Undefined says that the whole chain is clean. It never rejects: the finding matters more than its note. */
  async keep(result: VerifyResult | undefined): Promise<void> {
    const first = result?.errors[0];
    const text = first && [first.reason, first.sequence, first.entryId, new Date().toISOString()].join(' ');
    try {
      await this.note.write(text?.slice(0, 255));
      this.isBehind = false;
    } catch (error) {
      if (result && !this.isBehind) {
        logger.warn(
          `The finding could not be noted in the database, so a restart would forget it: ${messageOf(error)}`,
        );
      }
      this.isBehind = true;
    }
  }

  /** The finding of an earlier process, as far as its note tells. */
  async recall(): Promise<VerifyResult | undefined> {
    // A user who may not read the note could not have written it.
    const text = await this.note.read().catch(() => undefined);
    if (text === undefined) return undefined;
    const [, reason = 'chain_broken', sequence, entryId = null, time] = NOTE.exec(text) ?? [];
    const error = {
      reason: reason as ChainErrorReason,
      sequence: sequence === undefined ? null : Number(sequence),
      entryId,
      message: `This was found ${time ? `at ${time}` : 'earlier'}, and the whole chain has not verified clean since.`,
    };
    const counts = { checked: 0, moreErrors: 0, waiting: 0, pruned: 0, erased: 0 };
    return { valid: false, errors: [error], ...counts, keyedFrom: null, head: null };
  }
}
