import { logger } from '../../context/logger.js';
import { entryDigest } from '../../entry/digest.js';
import type { EntryRow } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import type { Connection } from '../../storage/dialect.js';
import { raw } from '../../storage/sql.js';
import type { ChainChecks } from '../../storage/tables/chain-checks.js';
import type { ChainTable, Head } from '../../storage/tables/chain-table.js';
import { ofSystemEvents } from '../../storage/tables/conditions.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';

/** For this long after keys were turned on, instances that have none yet may still record. */
const GRACE_MS = 60 * 60 * 1000;

interface Parts {
  keyring: Keyring;
  chain: ChainTable;
  entries: EntryTable;
  checks: ChainChecks;
  recorder: Recorder;
}

/**
 * Turns keys on for a chain that had none. The first keyed link is then an entry that says so,
 * which is how verification tells this from a chain whose keys were stripped.
 */
export class KeyAdoption {
  private graceUntil: number | undefined;
  private headWasKeyed = false;

  /** `possible` ends when this process first sees a keyed head: from then on, an unkeyed one is damage. */
  constructor(
    private readonly parts: Parts,
    public possible: boolean,
    private readonly keyedFrom: number | undefined,
  ) {}

  /** The entry to seal next if keys are being turned on now. The head is locked. */
  async entryFor(connection: Connection, head: Head): Promise<EntryRow | undefined> {
    // Another instance may have turned keys on since the last look.
    if (!this.headWasKeyed) this.graceUntil = undefined;
    this.headWasKeyed = head.keyId !== null;
    if (head.keyId !== null || head.sequence >= (this.keyedFrom ?? Infinity)) this.possible = false;
    if (!this.possible) return undefined;
    if (head.sequence === 0 && !(await this.parts.checks.waitingUnkeyed(connection, 1)).length)
      return undefined;
    if (head.sequence === 0 && this.keyedFrom === 1) return undefined;
    // Blanking the head's key id must not buy another period of grace.
    if ((await this.parts.chain.link(connection, head.sequence))?.keyId) return undefined;
    logger.warn(
      `Keys are being turned on for a chain of ${head.sequence} entries that had none. If it did have keys, it has been rewritten. Otherwise set chain.keyedFrom: ${head.sequence + 1}.`,
    );
    return this.parts.recorder.systemRow({
      event: 'keys_enabled',
      severity: 'security',
      description: `Links have a key from sequence ${head.sequence + 1} on.`,
      meta: { prevHash: head.hash },
    });
  }

  /** Why keys are not turned on for this head, which has none. */
  refusal({ sequence }: Head): string {
    const { keyedFrom = Infinity } = this;
    return sequence >= keyedFrom
      ? `chain.keyedFrom is ${keyedFrom}, but the chain has no key up to sequence ${sequence}, so this process does not seal. If the chain never had keys, set chain.keyedFrom: ${sequence + 1} and restart. If it did, it has been rewritten.`
      : 'This process has chain.keys and the head of the chain has no key, so it does not seal. Verify the chain; keys are turned on when the application starts with them.';
  }

  /** Whether an entry without a key must be left unsealed: anyone with write access could have made it. */
  async refusesUnkeyed(connection: Connection): Promise<boolean> {
    const { keyring, entries } = this.parts;
    if (keyring.writeKeyId === null) return false;
    if (this.graceUntil === undefined) {
      const [found] = await entries.select(
        connection,
        ofSystemEvents(['keys_enabled']),
        raw('ORDER BY e.id LIMIT 1'),
      );
      const hasher = found?.row.keyId ? keyring.hasher(found.row.keyId) : undefined;
      const genuine = hasher && entryDigest(found!.row, hasher) === found!.row.digest;
      this.graceUntil = genuine ? Date.parse(found!.row.createdAt) + GRACE_MS : 0;
    }
    return Date.now() > this.graceUntil;
  }
}
