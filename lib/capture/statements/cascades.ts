import { blindSpot, warnOnce } from '../plan/table-access.js';
import { pick, type Cascade, type Row, type TablePlan } from '../plan/table-plan.js';
import { readLocked, type Watch } from './row-reads.js';
import type { RowPair, Spill } from './spill.js';
import type { Statement, Workbench } from './statement.js';

type Action = 'update' | 'delete';

const RECORDED = 1;
const FOLLOWED = { update: 2, delete: 4 };

/** Whether the database would change other rows if these columns of `table` were set. */
export function cascadesOnUpdate(table: TablePlan, isSet: (position: number) => boolean): boolean {
  return table.cascades.some(({ onUpdate, parentColumns }) => onUpdate && parentColumns.some(isSet));
}

/** The tables that more than one way leads to. Only their rows can be met twice. */
function crossings(root: TablePlan): Map<TablePlan, Map<string, number>> {
  const reached = new Set([root]);
  const twice = new Map<TablePlan, Map<string, number>>();
  for (const table of reached) {
    for (const { child } of table.cascades) {
      if (reached.has(child)) twice.set(child, new Map());
      reached.add(child);
    }
  }
  // A row that is followed both as updated and as deleted leads to its children twice.
  for (const [table] of twice) for (const { child } of table.cascades) twice.set(child, new Map());
  return twice;
}

/**
 * Reads and locks every row that the database is about to change by itself, to any depth. The
 * parents are locked already, so no child can be added in between.
 */
export async function watchCascades(bench: Workbench, root: Watch, rootAction: Action): Promise<Watch[]> {
  if (!root.table.cascades.length || !root.rows.size) return [];
  const met = crossings(root.table);
  /** Marks a row, and tells whether the mark is new. */
  const isFirst = (table: TablePlan, row: Row, mark: number): boolean => {
    const marks = met.get(table);
    if (!marks) return true;
    const identity = table.identity(row);
    const before = marks.get(identity) ?? 0;
    marks.set(identity, before | mark);
    return (before & mark) === 0;
  };
  if (met.has(root.table)) {
    for (const batch of root.rows.batches()) {
      for (const [row] of batch)
        isFirst(root.table, row!, RECORDED | (rootAction === 'delete' ? FOLLOWED.delete : 0));
    }
  }

  const watches: Watch[] = [];
  const todo = [{ ...root, action: rootAction }];
  for (const { table, rows, action } of todo) {
    for (const cascade of table.cascades) {
      const rule = action === 'delete' ? cascade.onDelete : cascade.onUpdate;
      if (!rule || (action === 'update' && !movesReference(table, rows, cascade))) continue;
      const { child } = cascade;
      const failure = blindSpot(table, cascade.parentColumns) ?? blindSpot(child, cascade.childColumns);
      if (failure) {
        watches.push({ table: child, rows, failure });
        continue;
      }
      const childAction = action === 'delete' && rule === 'CASCADE' ? 'delete' : 'update';
      const [recorded, followed] = [bench.spill(), bench.spill()];
      await readChildren(bench, { table, rows, action }, cascade, (row, parent) => {
        const pair: RowPair = [
          row,
          childAction === 'delete' ? null : expectedChild(row, cascade, rule, parent),
        ];
        if (child.isRecorded && isFirst(child, row, RECORDED)) recorded.push(pair);
        if (child.cascades.length && isFirst(child, row, FOLLOWED[childAction])) followed.push(pair);
      });
      if (recorded.size) watches.push({ table: child, rows: recorded, cascaded: true });
      if (followed.size) todo.push({ table: child, rows: followed, action: childAction });
    }
  }
  return watches;
}

function movesReference(table: TablePlan, rows: Spill, { parentColumns }: Cascade): boolean {
  const moves = ([before, expected]: RowPair): boolean =>
    expected !== null &&
    parentColumns.some((at) => table.unread.includes(at) || String(expected[at]) !== String(before![at]));
  for (const batch of rows.batches()) if (batch.some(moves)) return true;
  return false;
}

async function readChildren(
  { connection }: Workbench,
  { table, rows, action }: { table: TablePlan; rows: Spill; action: Action },
  { child, childColumns, parentColumns }: Cascade,
  onChild: (row: Row, expectedParent: Row | null) => void,
): Promise<void> {
  const reference = (row: Row): string => table.identity(row, parentColumns);
  for (const batch of rows.batches()) {
    const parents = batch.filter(
      ([before, expected]) =>
        !pick(before!, parentColumns).includes(null) &&
        (action === 'delete' || (expected && reference(expected) !== reference(before!))),
    );
    if (!parents.length) continue;
    const expectations = new Map(parents.map(([before, expected]) => [reference(before!), expected]));
    const condition = child.matching(
      childColumns,
      parents.map(([before]) => pick(before!, parentColumns)),
    );
    if (child.access?.hidesRows) {
      warnOnce(
        child,
        `Row-level security applies to ${child.path}. A row that it hides gets no entry when a cascade changes it.`,
      );
    }
    await readLocked(
      connection,
      { table: child, lock: child.lock(action) },
      (list, lock) => [child.select(condition, lock, list), []],
      // A collation may let a child spell the key differently from its parent.
      (row) => onChild(row, expectations.get(child.identity(row, childColumns)) ?? parents[0]![1]),
    );
  }
}

function expectedChild(row: Row, cascade: Cascade, rule: string, parent: Row | null): Row | null {
  if (rule !== 'CASCADE' && rule !== 'SET NULL') return null;
  const expected = [...row];
  cascade.childColumns.forEach((at, index) => {
    expected[at] = rule === 'CASCADE' ? parent![cascade.parentColumns[index]!]! : null;
  });
  return expected;
}

/** Whether the database will change other rows than the statement's own. */
export function cascades(statement: Statement): boolean {
  const { table } = statement;
  if (statement.kind === 'insert') {
    return cascadesOnUpdate(table, (at) =>
      statement.overwrites.includes(table.columns[at]!.metadata.databaseName),
    );
  }
  if (statement.kind === 'delete') return table.cascades.some(({ onDelete }) => onDelete);
  return cascadesOnUpdate(table, (at) => statement.assigned(table.columns[at]!) !== undefined);
}

/** A write to a table that is not audited matters only for what it sets off. */
export function canGiveEntries(statement: Statement): boolean {
  return statement.table.isRecorded || cascades(statement);
}
