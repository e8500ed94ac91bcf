import { setTimeout as sleep } from 'node:timers/promises';
import { describeGap, isRoutine, type GapLog } from '../capture/triggers/gaps.js';
import type { Gap } from '../capture/triggers/inbox-reader.js';
import { GAP_STATES, type Survey, type TriggerInstaller } from '../capture/triggers/installer.js';
import { Findings } from '../chain/verification/findings.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { messageOf } from '../entry/errors.js';
import { waitAtMost } from '../entry/time-limit.js';
import { inBackground } from '../recording/background/retry.js';
import { DatabaseBusyError, type Database } from '../storage/database.js';
import { raw } from '../storage/sql.js';
import type { ChainTable } from '../storage/tables/chain-table.js';
import type { InboxBacklog, InboxTable } from '../storage/tables/inbox-table.js';
import { timeLimited } from '../storage/time-limit.js';
import { alertChannels } from './alerts.js';
import type { ChainMonitor } from './chain-monitor.js';
import type { ChainOptions } from './chain-options.js';
export interface WatchParts {
  database: Database;
  chain: ChainTable;
  inbox: InboxTable;
  installer: TriggerInstaller;
  gaps: GapLog;
  monitor: ChainMonitor;
  options: { chain?: ChainOptions };
  /** The data source is one of many, most of which are idle. */
  isQuiet: boolean;
  /** Entries or notes of gaps have been stored. */
  onCommit(): void;
}

/** What health says of capture by triggers. */
export interface CaptureHealth {
  /** Changes that triggers have seen, and that are no entries yet. */
  inbox: number;
  /** Rows of the inbox that could not be read. */
  setAside: number;
  /** The tables whose triggers are not as they should be. */
  triggers: { table: string; state: string }[];
}

const EVERY_MS = 30_000;
const QUIET_EVERY_MS = 600_000;
/** A check needs another connection, and the caller may hold the pool's last one. */
const NEW_SCHEMA_MS = 2000;
/** Installing waits for a table's lock, and writers would queue behind it. */
const INSTALL_LIMIT_MS = 20_000;

/** Compares the triggers with what they should be, mends them if it may, and puts gaps on the record. */
export class CaptureWatch {
  /** The tables whose changes the triggers are known to see. TypeORM's writes to any other are captured in the application. */
  trusted: ReadonlySet<string> = new Set();
  /** False under `capture: 'orm'`, which promises nothing of the triggers. */
  private isStrict = false;
  private mends = false;
  private surveys: Survey[] = [];
  /** What was registered for each table at the start. Anything else is the work of another version. */
  private readonly first = new Map<string, string | undefined>();
  private readonly views = new Set<string>();
  private checking: Promise<void> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;
  private changes = 0;
  /** One for each transaction whose changes to tables a check may not see yet. */
  private pending: (() => boolean)[] = [];
  private readonly schemas = new Set<string>();
  private lastFailure: string | undefined;

  constructor(private readonly parts: WatchParts) {}

  async start({ isStrict, mends }: { isStrict: boolean; mends: boolean }): Promise<void> {
    [this.isStrict, this.mends] = [isStrict, mends];
    this.first.clear();
    await this.check(true);
    this.schedule(this.everyMs);
  }

  async stop(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    await this.checking.catch(() => undefined);
  }

  /** The application has changed tables, so nothing is taken for granted until they have been looked at. */
  doubt(isPending: () => boolean): void {
    this.changes++;
    if (isPending()) this.pending.push(isPending);
    this.trusted = new Set();
    if (this.timer) this.schedule(1000);
  }

  /** Looks at once if the application turns to a schema that is new, or may have made one. It never rejects. */
  async meet(schemas: readonly string[] | undefined, isPending: () => boolean): Promise<void> {
    if (!this.isStrict || schemas?.every((schema) => this.schemas.has(schema))) return;
    for (const schema of schemas ?? []) this.schemas.add(schema);
    this.doubt(isPending);
    await waitAtMost(
      NEW_SCHEMA_MS,
      this.check().catch(() => undefined),
    );
  }

  check(isFirst = false): Promise<void> {
    return (this.checking = outsideScope(() =>
      this.checking.catch(() => undefined).then(() => this.look(isFirst)),
    ));
  }

  async health(maxLagMs: number): Promise<{ capture?: CaptureHealth; problem?: string | undefined }> {
    const { database, inbox } = this.parts;
    const backlog = (): Promise<InboxBacklog> => database.read((connection) => inbox.backlog(connection));
    await this.check().catch((error: unknown) =>
      error instanceof DatabaseBusyError ? undefined : Promise.reject(error as Error),
    );
    const { count, oldest, setAside } = await backlog();
    const triggers = this.surveys
      .filter((survey) => this.isGap(survey))
      .map(({ place, state }) => ({ table: place.source, state }));
    const lagMs = oldest ? Date.now() - oldest.getTime() : 0;
    const isStalled =
      lagMs > maxLagMs && (await sleep(1000).then(backlog)).oldest?.getTime() === oldest!.getTime();
    const problem =
      (triggers[0] &&
        `${describeGap({ table: triggers[0].table, reason: triggers[0].state })} Run syncAuditTriggers() or "audit-chain triggers install".`) ??
      (setAside
        ? `Table "${database.tables.prefix}inbox" has rows that could not be read. Its column "problem" says why.`
        : undefined) ??
      (isStalled
        ? `A change has waited ${lagMs} ms in the inbox. The log says why, or no running instance audits its table.`
        : undefined);
    return { capture: { inbox: count, setAside, triggers }, problem };
  }

  /** In the background. */
  announce(gaps: readonly Gap[]): void {
    const { monitor, options } = this.parts;
    for (const gap of gaps) logger[isRoutine(gap) ? 'warn' : 'error'](describeGap(gap));
    const findings = new Findings();
    for (const gap of gaps) if (!isRoutine(gap)) findings.add('capture_gap', {}, describeGap(gap));
    const result = {
      ...findings.summary(),
      checked: 0,
      waiting: 0,
      pruned: 0,
      erased: 0,
      keyedFrom: null,
      head: null,
    };
    for (const send of result.valid || !options.chain?.alerts ? [] : alertChannels(options.chain.alerts))
      outsideScope(() => send(result, monitor.background.signal)).catch((error: unknown) =>
        logger.error(messageOf(error)),
      );
  }

  private isGap({ place, state, isCovered, registered }: Survey): boolean {
    return (
      this.isStrict &&
      GAP_STATES.includes(state) &&
      !(isCovered && this.first.get(place.source) !== registered?.digest)
    );
  }

  private async look(isFirst: boolean): Promise<void> {
    const { database, installer, inbox, gaps, chain } = this.parts;
    const { changes } = this;
    const limited = timeLimited(database, INSTALL_LIMIT_MS);
    const survey = (): Promise<Survey[]> =>
      limited.read(async (connection) => {
        if (database.sharedGate && (await connection.inTransaction()))
          throw new DatabaseBusyError('A transaction of the application is open.');
        return installer.survey(connection);
      });
    this.pending = this.pending.filter((isPending) => isPending());
    let surveys = await survey();
    // Only at the start is this version taken for the newest.
    const isDue = (each: Survey): boolean =>
      installer.repair(each).length > 0 &&
      (isFirst || (GAP_STATES.includes(each.state) && !each.isCovered) || !each.registered);
    if (this.mends && surveys.some(isDue)) {
      await limited.write((connection) =>
        database.dialect.whileMigrating(connection, async () => {
          const due = (await installer.survey(connection)).filter(isDue);
          await installer.run(
            connection,
            due.flatMap((each) => installer.repair(each)),
            due.map(({ place }) => place),
          );
        }),
      );
      this.parts.onCommit();
      surveys = await survey();
    }
    this.surveys = surveys;
    for (const { place, registered, state } of surveys) {
      if (!this.first.has(place.source)) this.first.set(place.source, registered?.digest);
      if (this.isStrict && state === 'view' && this.views.size !== this.views.add(place.source).size)
        logger.warn(
          `${JSON.stringify(place.source)} cannot have the audit triggers, so only TypeORM's writes to it are recorded. To see every writer, audit the table behind it.`,
        );
    }
    const whole = surveys
      .filter((each) => each.state === 'installed' || (each.isCovered && !this.isGap(each)))
      .map(({ place }) => place.source);
    if (this.isStrict && changes === this.changes && !this.pending.length)
      this.trusted = trustedOf(surveys, whole);
    for (const { place, live } of surveys) if (live && place.schema !== null) this.schemas.add(place.schema);

    const found = surveys
      .filter((each) => this.isGap(each))
      .map(({ place, state }) => ({ table: place.source, reason: state }));
    const { open, spent, isDrained } = await limited.read(async (connection) => ({
      open: await gaps.open(connection),
      spent: await inbox.spentTwins(connection),
      // A note that ends a gap must not find it ended already.
      isDrained: (await inbox.newest(connection, raw('gap IS NOT NULL'))) === undefined,
    }));
    const ended = isDrained
      ? whole.filter((table) => open.has(table) && open.get(table) !== 'set_aside')
      : [];
    if (!spent.length && !ended.length && found.every(({ table, reason }) => open.get(table) === reason))
      return;
    const news = await limited.write(async (connection) => {
      await chain.head(connection, 'wait');
      await inbox.removeTwins(connection, spent);
      return gaps.record(connection, found, ended);
    });
    this.parts.onCommit();
    this.announce(news);
  }

  private get everyMs(): number {
    return this.parts.isQuiet ? QUIET_EVERY_MS : EVERY_MS;
  }

  private schedule(delayMs: number): void {
    clearTimeout(this.timer);
    const timer = (this.timer = inBackground(delayMs, async () => {
      const failure = await this.check().then(
        () => undefined,
        (error: unknown) => error,
      );
      const message =
        failure === undefined || failure instanceof DatabaseBusyError ? undefined : messageOf(failure);
      if (message && message !== this.lastFailure)
        logger.error(`The audit triggers could not be checked: ${message}`);
      this.lastFailure = message;
      if (this.timer === timer)
        this.schedule(failure instanceof DatabaseBusyError || this.pending.length ? 1000 : this.everyMs);
    }));
  }
}

/** A write by a table's bare name may go to any tenant's copy, so all that exist must have their triggers. */
function trustedOf(surveys: readonly Survey[], whole: readonly string[]): Set<string> {
  const isWhole = new Set(whole);
  const present = surveys.filter(({ state }) => state !== 'absent');
  const trusted = new Set(present.map(({ place, copyOf }) => copyOf ?? place.source));
  for (const { place, copyOf } of present)
    if (!isWhole.has(place.source)) trusted.delete(copyOf ?? place.source);
  return trusted;
}
