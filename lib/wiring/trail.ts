import type { DataSource } from 'typeorm';
import { Catalog } from '../capture/plan/catalog.js';
import { entityFinder } from '../capture/plan/entity-finder.js';
import { planWarnings } from '../capture/plan/plan-warnings.js';
import { Plans } from '../capture/plan/plans.js';
import { TenantSchemas } from '../capture/plan/tenant-schemas.js';
import type { CaptureStrategy } from '../capture/statements/statement.js';
import { DataSourceTap } from '../capture/typeorm/data-source-tap.js';
import { replace } from '../capture/typeorm/hooks.js';
import { watchReads } from '../capture/typeorm/read-capture.js';
import { StatementCapture } from '../capture/typeorm/statement-capture.js';
import { Sealer } from '../chain/sealing/sealer.js';
import { Keyring } from '../entry/keyring.js';
import { Forwarding } from '../forwarding/forwarding.js';
import { ParentIndex } from '../history/parent-index.js';
import { startRetention } from '../lifecycle/retention.js';
import { startChainJobs } from '../monitoring/chain-jobs.js';
import { ChainMonitor } from '../monitoring/chain-monitor.js';
import { recordLifetime } from '../monitoring/lifetime.js';
import { BackgroundQueue } from '../recording/background/background-queue.js';
import { DatabaseStore } from '../recording/database-store.js';
import { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { Losses } from '../recording/pipeline/losses.js';
import { Recorder } from '../recording/pipeline/recorder.js';
import { SelfAudit } from '../recording/pipeline/self-audit.js';
import type { AuditAlterer } from '../recording/pipeline/shaping.js';
import { Subjects } from '../recording/pipeline/subject.js';
import { Sessions } from '../recording/transactions/sessions.js';
import { Database } from '../storage/database.js';
import { layoutOf } from '../storage/dialects/index.js';
import { checkDriver, checkSchema, migrate } from '../storage/schema.js';
import { ChainChecks } from '../storage/tables/chain-checks.js';
import { ChainTable } from '../storage/tables/chain-table.js';
import { EntryTable } from '../storage/tables/entry-table.js';
import { describeHiding, hiddenTable } from '../storage/tables/row-security.js';
import type { AuditOptions } from './audit-options.js';
import { CAPTURES } from './databases.js';
import { Resets } from './resets.js';
import { TriggerCapture } from './trigger-capture.js';

/** Ends something that was started. It must not throw. */
type Stop = () => void | Promise<void>;

/** The parts that serve one data source, wired together. */
export class Trail {
  readonly database: Database;
  readonly keyring: Keyring;
  readonly entries: EntryTable;
  readonly chain: ChainTable;
  readonly checks: ChainChecks;
  readonly losses: Losses;
  readonly recorder: Recorder;
  readonly sealer: Sealer;
  readonly sessions: Sessions;
  readonly queue: BackgroundQueue;
  readonly subjects: Subjects;
  readonly events: EventRecorder;
  readonly monitor: ChainMonitor;
  readonly forwarding: Forwarding;
  readonly triggers: TriggerCapture;
  readonly schemas: TenantSchemas;
  /** It was attached at run time. There may be hundreds, so they seldom look for work. */
  readonly isQuiet: boolean;
  /** False until the application's `@AuditAlter()` methods are in place. The inbox waits for that. */
  isReady = false;
  /** Told when it has been attached, and when it has been detached. */
  onChange: ((isAttached: boolean) => void) | undefined;
  private readonly strategy: CaptureStrategy;
  private readonly store: DatabaseStore;
  private readonly plans: Plans;
  private readonly resets: Resets;
  private readonly parentIndex: ParentIndex;
  private stops: Stop[] = [];
  private detaching: Promise<void> | undefined;

  constructor(
    readonly dataSource: DataSource,
    readonly options: AuditOptions,
    application?: { alterers: AuditAlterer[]; isQuiet: boolean },
  ) {
    this.isQuiet = application?.isQuiet ?? false;
    const { dialect, tables } = layoutOf(dataSource, options);
    const database = (this.database = new Database(dataSource, dialect, tables));
    this.strategy = CAPTURES[dialect.name].statements;
    const entries = (this.entries = new EntryTable(database, options.sinks?.length ? 'all' : 'chained'));
    const losses = (this.losses = new Losses(options.onError));
    this.keyring = new Keyring(options.chain?.keys);
    this.chain = new ChainTable(database, entries);
    this.checks = new ChainChecks(database);
    this.recorder = new Recorder(options, this.keyring, application?.alterers);
    const { schema } = dataSource.options as { schema?: string };
    this.schemas = new TenantSchemas(this.strategy.dialect.schemas, options, schema, tables.schema);
    this.schemas.isOneOfMany = this.isQuiet;
    this.sealer = new Sealer(this, options.chain);
    this.plans = new Plans(
      dataSource,
      () => new Catalog(dataSource, this.strategy.dialect, options, this.recorder, this.schemas),
    );
    const onCommit = (): void => {
      void this.resets.resume();
      this.triggers.drain.isBehind = true;
      this.sealer.nudge();
    };
    const services = { database, entries, losses, onCommit };
    this.sessions = new Sessions(services);
    const { queuedEntries: capacity, queuedBytes, spoolBytes } = this.recorder.limits;
    this.queue = new BackgroundQueue(
      { ...services, keyring: this.keyring, catchUp: () => this.sessions.inbox?.catchUp() },
      { capacity, queuedBytes, spoolBytes, spoolDir: options.spoolDir },
    );
    this.subjects = new Subjects(
      entityFinder(() => this.catalog),
      options,
    );
    this.store = new DatabaseStore(this, dataSource.manager);
    this.events = new EventRecorder(this.recorder, this.subjects, this.store);
    this.monitor = new ChainMonitor(this);
    this.forwarding = new Forwarding(this);
    this.triggers = new TriggerCapture(this, onCommit);
    this.resets = new Resets(this);
    this.parentIndex = new ParentIndex(this);
    if (options.selfAudit) this.recorder.selfAudit = new SelfAudit(this.recorder, this.store);
  }

  get catalog(): Catalog {
    return this.plans.current;
  }

  /** Starts capturing, sealing and the jobs. A trail that is not attached can still read, verify and prune. */
  async attach(): Promise<void> {
    const { dataSource, database, options, plans, resets } = this;
    this.detaching = undefined;
    plans.fresh();
    await checkDriver(database);
    const migrates = options.migrate ?? dataSource.options.synchronize ?? false;
    if (migrates) await migrate(database);
    await checkSchema(database);
    await this.entries.prepare();
    await database.read((connection) => this.schemas.learn(connection));
    try {
      const capture = new StatementCapture(this.strategy, this.recorder, this.losses);
      this.stops.push(await new DataSourceTap(dataSource, plans, this.sessions, capture, resets).attach());
      this.stops.push(...this.followDataSource(), resets.follow(migrates));
      this.stops.push(() => this.stopTriggers());
      this.stops.push(() => this.parentIndex.stop());
      await this.startTriggers(migrates);
      // Keys are turned on here, so this comes before any job can verify.
      await this.sealer.start();
      this.stops.push(await this.forwarding.start());
      this.stops.push(await startChainJobs(this), startRetention(this));
      this.stops.push(
        () => this.sealer.stop(),
        () => this.store.made().then(() => this.queue.stop()),
      );
      await this.queue.start();
      if (options.selfAudit) this.stops.push(await recordLifetime(this));
    } catch (error) {
      await this.detach();
      await this.sealer.stop();
      throw error;
    }
    this.onChange?.(true);
    this.warn();
    await this.warnOfPolicies();
  }

  /** For a command that records entries itself. Nothing runs in the background, and the inbox is left to the application. */
  async attachAsTool(): Promise<void> {
    const { dataSource, plans, sessions, resets } = this;
    await this.entries.prepare();
    await this.database.read((connection) => this.schemas.learn(connection));
    await this.parentIndex.open(false);
    const capture = new StatementCapture(this.strategy, this.recorder, this.losses);
    this.stops.push(await new DataSourceTap(dataSource, plans, sessions, capture, resets).attach());
  }

  /** Stores and seals what waits, then stops the jobs and lets go of the data source. */
  detach(): Promise<void> {
    return (this.detaching ??= (async () => {
      for (const stop of this.stops.splice(0).reverse()) await stop();
      this.onChange?.(false);
    })());
  }

  /** Again whenever the tables have been made anew. */
  async startTriggers(migrates: boolean): Promise<void> {
    const { triggers, sessions, sealer } = this;
    await this.parentIndex.start(migrates);
    if (!(await triggers.start(migrates))) return this.stopTriggers();
    sessions.inbox = triggers.sessionInbox;
    sealer.feed = (isAsked, signal) =>
      isAsked || this.isReady ? triggers.drain.drain({ sealer, signal }) : Promise.resolve(0);
  }

  stopTriggers(): Promise<void> {
    this.sessions.inbox = this.sealer.feed = undefined;
    return this.triggers.watch.stop();
  }

  private followDataSource(): Stop[] {
    const { dataSource, plans } = this;
    let stopReads = watchReads(this);
    plans.onChange = () => {
      stopReads();
      stopReads = watchReads(this);
      this.warn();
    };
    const builder = dataSource as unknown as { buildMetadatas(): Promise<unknown> };
    return [
      () => {
        plans.onChange = undefined;
        stopReads();
      },
      replace(dataSource, 'destroy', (destroy) => () => this.detach().then(() => destroy.call(dataSource))),
      // A write would notice new entities, but a read would not.
      replace(builder, 'buildMetadatas', (build) => () => build.call(builder).then(() => void plans.current)),
    ];
  }

  /** Only a warning: another process, which sees all rows, may seal and verify. */
  private async warnOfPolicies(): Promise<void> {
    const { database } = this;
    const table = await database
      .read((connection) => hiddenTable(database, connection))
      .catch(() => undefined);
    if (table) this.plans.warn(`This process cannot seal or verify all entries. ${describeHiding(table)}`);
  }

  private warn(): void {
    const { plans } = this;
    if (this.keyring.writeKeyId === null && !this.isQuiet) {
      plans.warn(
        'The audit chain has no keys, so someone with write access to the database could rewrite it and compute its hashes again. Set chain.keys to prevent that.',
      );
    }
    for (const warning of planWarnings(plans.current, this.options)) plans.warn(warning);
  }
}
