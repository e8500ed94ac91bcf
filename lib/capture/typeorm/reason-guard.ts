import type { EntityMetadata } from 'typeorm';
import { currentScope } from '../../context/scope.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';
import { statementKind } from '../../recording/transactions/statement-kind.js';
import type { WriteOperation } from '../plan/audited-options.js';
import type { EntityPlan } from '../plan/entity-plan.js';
import type { Plans } from '../plan/plans.js';
import { reasonRefusal, tablesNeedingReasons, type Intent } from '../plan/required-reasons.js';
import type { TablePlan } from '../plan/table-plan.js';
import type { Bound, Statement } from '../statements/statement.js';
import { writeTargets } from '../statements/write-targets.js';
import type { WriteBuilder } from './builders.js';

const SOFT: Record<string, WriteOperation> = { 'soft-delete': 'softDelete', restore: 'restore' };

function intentsOf(
  { expressionMap: { queryType, mainAlias } }: WriteBuilder,
  statement: Statement,
): Intent[] {
  const { table } = statement;
  const named = mainAlias?.hasMetadata ? mainAlias.metadata : undefined;
  const own = table.entities.filter(({ rules }) => rules.metadata === named);
  // Only with inheritance does the class that a builder names narrow down the rows.
  const narrowed = (others: readonly EntityMetadata[]): EntityPlan[] | undefined =>
    named?.discriminatorColumn
      ? [...own, ...table.entities.filter(({ rules }) => others.includes(rules.metadata))]
      : undefined;
  const entities = narrowed(named?.childEntityMetadatas ?? []);
  if (statement.kind === 'insert') {
    const sets = (at: number): boolean =>
      statement.overwrites.includes(table.columns[at]!.metadata.databaseName);
    const update: Intent[] = statement.onConflict === 'update' ? [{ table, operation: 'update', sets }] : [];
    return [{ table, operation: 'create', entities: narrowed([]) }, ...update];
  }
  if (queryType !== 'update') return [{ table, entities, operation: SOFT[queryType] ?? 'delete' }];
  const sets = (at: number): boolean => statement.assigned(table.columns[at]!) !== undefined;
  return [{ table, entities, operation: 'update', sets }];
}

/** Holds the application's writes to `requireReason`, before they are sent. */
export class ReasonGuard {
  /** By the parameters of a built write, which identify it. Null lets it pass. */
  private readonly verdicts = new WeakMap<object, Error | null>();

  constructor(
    private readonly plans: Plans,
    private readonly recorder: Recorder,
  ) {}

  /** Whether a write to the table may need a reason, and there is none. */
  mustJudge(table: TablePlan): boolean {
    return tablesNeedingReasons(this.plans.current).has(table) && this.lacksReason();
  }

  /** A builder may be asked for its SQL and never run, so the verdict waits for `check`. */
  judge(builder: WriteBuilder, statement: Statement): void {
    this.verdicts.set(statement.plain[1], reasonRefusal(intentsOf(builder, statement)) ?? null);
  }

  /** Why the statement must not be sent. `readsText` is for one that gives entries though no builder has described it. */
  refusal([text, parameters]: Bound, readsText: 'always' | 'unless built' | 'never'): Error | undefined {
    const tables = tablesNeedingReasons(this.plans.current);
    if (!tables.size) return undefined;
    const verdict = this.verdicts.get(parameters);
    if (verdict) return verdict;
    const isSettled = readsText === 'never' || (verdict === null && readsText === 'unless built');
    if (isSettled || currentScope().selfRecorded || statementKind(text) === 'read') return undefined;
    const intents = writeTargets(text).flatMap(({ name, operation }) =>
      [...tables]
        .filter(({ metadata }) => metadata.tableName.toLowerCase() === name)
        .map((table) => ({ table, operation })),
    );
    return intents.length && this.lacksReason() ? reasonRefusal(intents) : undefined;
  }

  /** For `clear()`, which with `cascade` empties every table that refers to this one. */
  refuseClearing(table: TablePlan, cascade: boolean): void {
    const tables = new Set([table]);
    for (const { metadata } of cascade ? tables : []) {
      for (const other of this.plans.current.tables.values()) {
        if (other.metadata.foreignKeys.some((key) => key.referencedTablePath === metadata.tablePath))
          tables.add(other);
      }
    }
    const refusal = reasonRefusal([...tables].map((each) => ({ table: each, operation: 'delete' })));
    if (refusal && this.lacksReason()) throw refusal;
  }

  private lacksReason(): boolean {
    return !currentScope().suppressed && this.recorder.reason() === undefined;
  }
}
