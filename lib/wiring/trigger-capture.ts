import type { Catalog } from '../capture/plan/catalog.js';
import { Claims } from '../capture/triggers/claims.js';
import { InboxDrain } from '../capture/triggers/drain.js';
import { GapLog } from '../capture/triggers/gaps.js';
import type { Gap } from '../capture/triggers/inbox-reader.js';
import { TriggerInstaller } from '../capture/triggers/installer.js';
import { SessionInbox } from '../capture/triggers/session-inbox.js';
import type { Carrier } from '../capture/triggers/trigger-dialect.js';
import type { Sealer } from '../chain/sealing/sealer.js';
import { logger } from '../context/logger.js';
import { AuditSetupError } from '../entry/errors.js';
import type { Keyring } from '../entry/keyring.js';
import { CaptureWatch } from '../monitoring/capture-watch.js';
import type { ChainMonitor } from '../monitoring/chain-monitor.js';
import type { Losses } from '../recording/pipeline/losses.js';
import type { Recorder } from '../recording/pipeline/recorder.js';
import type { Sessions } from '../recording/transactions/sessions.js';
import type { Database } from '../storage/database.js';
import { raw } from '../storage/sql.js';
import type { ChainTable } from '../storage/tables/chain-table.js';
import type { EntryTable } from '../storage/tables/entry-table.js';
import { InboxTable } from '../storage/tables/inbox-table.js';
import type { AuditOptions } from './audit-options.js';
import { CAPTURES } from './databases.js';

interface Parts {
  database: Database;
  keyring: Keyring;
  entries: EntryTable;
  chain: ChainTable;
  recorder: Recorder;
  losses: Losses;
  sessions: Sessions;
  sealer: Sealer;
  monitor: ChainMonitor;
  options: AuditOptions;
  isQuiet: boolean;
  readonly catalog: Catalog;
}

/** The parts of capture by triggers, wired together. */
export class TriggerCapture {
  readonly installer: TriggerInstaller;
  readonly watch: CaptureWatch;
  readonly drain: InboxDrain;
  readonly sessionInbox: SessionInbox;
  private readonly inbox: InboxTable;
  private readonly carrier: Carrier;

  constructor(
    private readonly parts: Parts,
    onCommit: () => void,
  ) {
    const { database, keyring, entries, chain, recorder, losses, sessions, monitor, options } = parts;
    const { dialect, tables } = database;
    const { triggers } = CAPTURES[dialect.name];
    const catalog = (): Catalog => parts.catalog;
    const inbox = (this.inbox = new InboxTable(dialect, tables));
    const installer = (this.installer = new TriggerInstaller(triggers, dialect, tables, catalog));
    const carrier = (this.carrier = triggers.carrier(tables));
    const gaps = new GapLog(entries, recorder);
    const watch = (this.watch = new CaptureWatch({
      database,
      chain,
      inbox,
      installer,
      gaps,
      monitor,
      options,
      isQuiet: parts.isQuiet,
      onCommit,
    }));
    const claims = new Claims(keyring, recorder);
    const onGaps = (news: readonly Gap[]): void => watch.announce(news);
    const shared = {
      database,
      entries,
      chain,
      keyring,
      recorder,
      catalog,
      inbox,
      gaps,
      claims,
      carrier,
      onGaps,
    };
    const drain = (this.drain = new InboxDrain(shared));
    this.sessionInbox = new SessionInbox({
      ...shared,
      drain,
      losses,
      sessions,
      trusts: (table) => watch.trusted.has(table),
      onSchemaChange: (isPending) => watch.doubt(isPending),
      onSchemas: (schemas, isPending) => watch.meet(schemas, isPending),
    });
  }

  /**
   * Whether there is an inbox to serve. Under `capture: 'orm'` there may be one too: other instances are in
   * the other mode, or were. Then it is drained, and told which changes the application records itself.
   */
  async start(migrates: boolean): Promise<boolean> {
    const { database, options } = this.parts;
    const { installer, inbox } = this;
    const isStrict = options.capture === 'database';
    const isPrepared = await database.read((connection) => installer.isPrepared(connection));
    if (!isPrepared && !isStrict) return false;
    if (!isPrepared && !migrates) {
      throw new AuditSetupError(
        `Table "${database.tables.prefix}inbox" is missing, or this user has no right on it, and capture: 'database' needs it. Call syncAuditTriggers() in a migration, run "audit-chain triggers install", or set migrate: true. Once it is there, this user needs:\n${await this.grants(inbox.rights())}`,
      );
    }
    if (!isPrepared) {
      await database.write((connection) =>
        database.dialect.whileMigrating(connection, async () =>
          installer.run(connection, await installer.groundwork(connection), []),
        ),
      );
    }
    const lacking = await this.lackingRights();
    if (lacking && isStrict)
      throw new AuditSetupError(
        `This user lacks rights that capture: 'database' needs. Have an administrator run:\n${lacking}`,
      );
    if (lacking) return false;
    if (!isStrict) {
      const isInUse = await database.read(
        async (connection) =>
          (await inbox.newest(connection)) ??
          (await connection.rows(raw(`SELECT 1 FROM ${database.tables.path('triggers')}`)))[0],
      );
      if (!isInUse) return false;
      logger.warn(
        `The audit triggers are installed, so the inbox is drained though capture is 'orm'. Once no instance uses them, run "audit-chain triggers remove".`,
      );
    }
    if (this.carrier.prepare)
      this.carrier.prepare(await database.dataSource.driver.createQueryRunner('master').connect());
    await database.write((connection) => inbox.retry(connection));
    await this.watch.start({ isStrict, mends: isStrict && migrates });
    return true;
  }

  /** The statements that would give this user what it lacks; empty if it lacks nothing. */
  private async lackingRights(): Promise<string> {
    const { database } = this.parts;
    const lacking = [];
    for (const right of this.inbox.rights()) {
      const failure = await database
        .write((connection) => connection.run(right.probe).then(() => undefined))
        .catch((error: unknown) => ({ error }));
      if (failure && !database.dialect.isReadOnly(failure.error)) throw failure.error;
      if (failure) lacking.push(right);
    }
    return lacking.length ? this.grants(lacking) : '';
  }

  private async grants(rights: readonly { grant: string }[]): Promise<string> {
    const { database } = this.parts;
    const found = await database.read(async (connection) =>
      this.installer.triggers.rights?.(connection, database.tables, []),
    );
    return found
      ? rights.map(({ grant }) => `GRANT ${grant} TO ${found.user};`).join('\n')
      : 'the right to write the file.';
  }
}
