import { parseValues } from '../../entry/entry-row.js';
import { AuditSetupError, messageOf } from '../../entry/errors.js';
import { sha256 } from '../../entry/sha256.js';
import type { Connection, Dialect } from '../../storage/dialect.js';
import type { Tables } from '../../storage/layout.js';
import { raw } from '../../storage/sql.js';
import { INBOX_TABLES } from '../../storage/tables/inbox-table.js';
import type { Catalog } from '../plan/catalog.js';
import type { TablePlan } from '../plan/table-plan.js';
import { tenantPlaces } from './tenant-places.js';
import type { TableState, TriggerDialect } from './trigger-dialect.js';
import {
  imagedColumns,
  keysFrom,
  nameOf,
  placeOf,
  respelled,
  type Place,
  type TriggerSpec,
} from './trigger-spec.js';

/**
 * `absent`: the table is not there. `view`: it cannot have triggers, so only TypeORM's writes are recorded.
 * `unwanted`: it has triggers and is not audited.
 */
export type TriggerState =
  'installed' | 'missing' | 'disabled' | 'altered' | 'outdated' | 'absent' | 'view' | 'unwanted';

/** How the triggers of one table compare with what they should be. */
export interface Survey {
  place: Place;
  state: TriggerState;
  live: TableState | undefined;
  wanted: Registered | undefined;
  registered: Registered | undefined;
  /** They differ from what this version wants, and yet no column goes unseen that was not left out on purpose. */
  isCovered: boolean;
  /** What the table was called when it got its triggers, if it has been renamed since. */
  formerly?: Place | undefined;
  /** The path that its entity has, where the table is a tenant's copy. */
  copyOf?: string | undefined;
  /** A copy that got rows before it could get triggers. */
  isLate?: boolean;
}

export interface Registered {
  spec: TriggerSpec;
  digest: string;
}

export const GAP_STATES: readonly TriggerState[] = ['missing', 'disabled', 'altered', 'outdated'];

/** Servers give a definition back with other quotes and spaces. */
function digestOf(triggers: ReadonlyMap<string, string | null>): string {
  const sorted = [...triggers].sort(([a], [b]) => (a < b ? -1 : 1));
  return sha256(sorted.join().replace(/_utf8mb4|[\s'\\]/g, ''));
}

/** Works out which triggers the tables should have, and the statements that give them those. */
export class TriggerInstaller {
  private readonly registry: string;

  constructor(
    readonly triggers: TriggerDialect,
    private readonly dialect: Dialect,
    readonly tables: Tables,
    /** Undefined where the entities are not known. Then the triggers are compared with what was installed. */
    private readonly catalog: () => Catalog | undefined,
  ) {
    this.registry = tables.path('triggers');
  }

  /** Whether the inbox and the tables that go with it are there. */
  async isPrepared(connection: Connection): Promise<boolean> {
    for (const [name] of INBOX_TABLES)
      if (!(await this.dialect.hasTable(connection, this.tables, name))) return false;
    return true;
  }

  async groundwork(connection: Connection): Promise<string[]> {
    return [
      ...this.dialect.createTables(this.tables, INBOX_TABLES),
      ...(await this.triggers.groundwork(connection, this.tables)),
    ];
  }

  async survey(connection: Connection, isPrepared = true): Promise<Survey[]> {
    const catalog = this.catalog();
    const registry = new Map<string, Registered>();
    for (const [source, spec, digest] of isPrepared
      ? await connection.rows(raw(`SELECT source, spec, digest FROM ${this.registry}`))
      : []) {
      const parsed = parseValues(String(spec));
      if (Array.isArray(parsed?.columns))
        registry.set(String(source), { spec: parsed as unknown as TriggerSpec, digest: String(digest) });
    }
    const audited = [...(catalog?.tables.values() ?? [])].filter(({ isRecorded }) => isRecorded);
    const places = new Map<string, Place>();
    const { homes, copies } = await tenantPlaces(connection, catalog, this.tables);
    const planOf = (source: string): TablePlan | undefined => catalog?.locate(source).table;
    // Where each tenant's schema has a data source, each sees to its own.
    const isSiblings = (source: string): boolean =>
      !catalog?.table(source) && planOf(source)?.metadata.schema !== undefined;
    for (const source of [
      ...audited.map(({ metadata }) => metadata.tablePath),
      ...copies.keys(),
      ...registry.keys(),
    ])
      if (!isSiblings(source)) places.set(source, placeOf(source));
    let keys = (await this.triggers.foreignKeys?.(connection, [...places.values()])) ?? [];
    for (const { parent } of keys) if (!places.has(parent.source)) places.set(parent.source, parent);
    const inspected = await this.triggers.inspect(
      connection,
      this.tables,
      [...places.values()].map((place) => ({ ...place, schema: homes.get(place.source) ?? place.schema })),
    );
    const states = new Map([...places.keys()].map((source, at) => [source, inspected[at]]));
    for (const [source, state] of this.triggers.ignoresCase ? states : [])
      if (state) state.columns = respelled(state.columns, planOf(source), registry.get(source)?.spec);
    // The migrations of a new database run with the newest entities, whose key an early table may not have.
    const lacksKey = (source: string): boolean => {
      const [table, state] = [planOf(source), states.get(source)];
      const isThere = (at: number): boolean =>
        state!.columns.includes(table!.columns[at]!.metadata.databaseName);
      return Boolean(table?.isRecorded && state?.isTable && !table.key.every(isThere));
    };
    const vanished = [...registry.values()].filter(
      ({ spec }) => states.has(spec.source) && !states.get(spec.source),
    );
    // A user who may not read the triggers is not shown the keys either, and must take them as they were.
    if (inspected.some((state) => state && [...state.triggers.values()].includes(null))) {
      const noted = [...registry.values()].flatMap(({ spec }) => spec.keys);
      keys = [...new Map(noted.map((key) => [JSON.stringify(key), key])).values()];
    }

    const imaged = (source: string): Pick<TriggerSpec, 'columns' | 'hidden'> => {
      const [table, installed, present] = [
        planOf(source),
        registry.get(source)?.spec,
        states.get(source)?.columns ?? [],
      ];
      if (table)
        return table.isRecorded && !lacksKey(source)
          ? imagedColumns(table, present, installed)
          : { columns: [], hidden: [] };
      return {
        columns: installed?.columns.filter(({ name }) => present.includes(name)) ?? [],
        hidden: installed?.hidden ?? [],
      };
    };
    const columns = new Map([...places.keys()].map((source) => [source, imaged(source)]));
    const isAudited = (source: string): boolean => Boolean(columns.get(source)?.columns.length);
    return [...places.values()].flatMap((place) => {
      const own = keysFrom(place.source, keys, isAudited);
      const children = own
        .map(({ child }) => child.source)
        .filter(isAudited)
        .map((source) => [source, columns.get(source)!.columns] as const);
      const spec = {
        ...place,
        ...columns.get(place.source)!,
        keys: own,
        children: Object.fromEntries(children),
      };
      const isWanted =
        own.length > 0 || isAudited(place.source) || audited.includes(planOf(place.source) as TablePlan);
      const registered = registry.get(place.source);
      if (!isWanted && !registered) return [];
      const live = states.get(place.source);
      const survey: Survey = lacksKey(place.source)
        ? {
            place,
            live,
            registered,
            wanted: undefined,
            isCovered: false,
            state: registered ? 'outdated' : 'absent',
          }
        : this.compare(place, isWanted ? spec : undefined, live, registered);
      survey.formerly = live && vanished.find((each) => this.areOf(live, each))?.spec;
      if (place.schema === null || !homes.has(place.table)) return survey;
      const isLate = !registered && registry.size > 0 && copies.get(place.source)?.hasRows === true;
      return { ...survey, copyOf: place.table, isLate };
    });
  }

  /** Nothing if all is as it should be. `gap` is left in the inbox, for the drain to put on the record. */
  statements({ place, state, live, wanted, registered, formerly }: Survey, gap?: string): string[] {
    const { triggers, tables, registry } = this;
    const text = (value: string): string => this.dialect.literal(value);
    if (!wanted && state !== 'unwanted') return [];
    const isInPlace = state === 'installed' && !live?.isOvertaken;
    const isNoted = JSON.stringify(wanted) === JSON.stringify(registered);
    if (isInPlace && isNoted) return [];
    return [
      ...(isInPlace ? [] : triggers.replace(tables, place, live, wanted?.spec)),
      ...(formerly
        ? [
            ...triggers.replace(tables, formerly, undefined, undefined),
            `UPDATE ${tables.path('inbox')} SET source = ${text(place.source)} WHERE source = ${text(formerly.source)}`,
            `DELETE FROM ${registry} WHERE source = ${text(formerly.source)}`,
          ]
        : []),
      `DELETE FROM ${registry} WHERE source = ${text(place.source)}`,
      ...(wanted
        ? [
            `INSERT INTO ${registry} VALUES (${[place.source, JSON.stringify(wanted.spec), wanted.digest].map(text).join(', ')})`,
          ]
        : []),
      ...(gap
        ? [
            `INSERT INTO ${tables.path('inbox')} (source, gap, changed_at) VALUES (${text(place.source)}, ${text(gap)}, ${this.dialect.now.render(String)} * 1000)`,
          ]
        : []),
    ];
  }

  /** The first installation ends no gap, as nothing was promised before it. */
  repair(survey: Survey): string[] {
    const isGap = survey.registered && GAP_STATES.includes(survey.state) && !survey.isCovered;
    return this.statements(survey, isGap ? survey.state : survey.isLate ? 'new_schema' : undefined);
  }

  removal(survey: Survey): string[] {
    return survey.registered || survey.live?.triggers.size
      ? this.statements({ ...survey, state: 'unwanted', wanted: undefined }, 'removed')
      : [];
  }

  /** A refusal names the rights that are needed. */
  async run(connection: Connection, statements: readonly string[], places: readonly Place[]): Promise<void> {
    if (!statements.length) return;
    // Asked first, since a failed statement may end the transaction.
    const rights = await this.triggers.rights?.(connection, this.tables, places);
    try {
      for (const statement of statements) await connection.run(raw(statement));
    } catch (cause) {
      if (this.triggers.cleanUp) await connection.run(raw(this.triggers.cleanUp)).catch(() => undefined);
      const isDenied = this.dialect.isReadOnly(cause) || /denied|privilege/i.test(messageOf(cause));
      if (!isDenied || !rights) throw cause;
      throw new AuditSetupError(
        `The audit triggers could not be installed: ${messageOf(cause)}. Give the output of "audit-chain triggers sql" to an administrator, or have one run:\n${rights.install.map((line) => `${line};`).join('\n')}`,
        { cause },
      );
    }
  }

  private areOf({ triggers }: TableState, { spec, digest }: Registered): boolean {
    const name = nameOf(this.tables, spec);
    return [...triggers.keys()].some((each) => each.startsWith(name)) || digestOf(triggers) === digest;
  }

  private compare(
    place: Place,
    spec: TriggerSpec | undefined,
    live: TableState | undefined,
    registered: Registered | undefined,
  ): Survey {
    const found = { place, live, registered, wanted: undefined, isCovered: false };
    if (!spec) return { ...found, state: live ? 'unwanted' : 'absent' };
    if (!live?.isTable) return { ...found, state: live ? 'view' : 'absent' };
    const definitions = this.triggers.definitions(this.tables, spec, live);
    const wanted = { spec, digest: digestOf(definitions) };
    const names = (triggers: ReadonlyMap<string, unknown>): string => [...triggers.keys()].sort().join();
    const isHidden =
      [...live.triggers.values()].includes(null) && names(live.triggers) === names(definitions);
    const digest = isHidden ? registered?.digest : digestOf(live.triggers);
    const known = registered && [
      ...registered.spec.columns.map(({ name }) => name),
      ...registered.spec.hidden,
    ];
    const state = ((): TriggerState => {
      if (!live.triggers.size) return 'missing';
      if (live.disabled) return 'disabled';
      if (digest === wanted.digest) return 'installed';
      return registered && digest !== registered.digest ? 'altered' : 'outdated';
    })();
    const isCovered =
      state === 'outdated' &&
      known !== undefined &&
      spec.columns.every(({ name }) => known.includes(name)) &&
      registered!.spec.columns.every(({ name }) => live.columns.includes(name)) &&
      JSON.stringify(spec.keys) === JSON.stringify(registered!.spec.keys);
    return { ...found, wanted, state, isCovered };
  }
}
