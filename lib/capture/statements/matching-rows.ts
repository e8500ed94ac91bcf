import { types } from 'node:util';
import { AuditRecordError } from '../../entry/errors.js';
import type { Cell } from '../../storage/dialect.js';
import { hasTimeZone } from '../plan/column-kind.js';
import { arrayText } from '../plan/column-text.js';
import type { Column } from '../plan/column.js';
import type { Row, TablePlan } from '../plan/table-plan.js';
import { timeCell } from './given-values.js';
import { readByKey, readLocked } from './row-reads.js';
import type { Spill } from './spill.js';
import { Expression, type FilteredStatement, type Workbench } from './statement.js';

/** The positions of the columns by which rows are found again: the table's key, and those that others refer to. */
export function followedColumns(table: TablePlan): number[] {
  const referenced = table.cascades.flatMap(({ onUpdate, parentColumns }) => (onUpdate ? parentColumns : []));
  return [...new Set([...table.key, ...referenced])];
}

/** A key that the statement sets: the expression that reads what it will be, or else the cell itself. */
type Move = { at: number; read: string; cell?: undefined } | { at: number; read: 'NULL'; cell: Cell };

function givenCell(column: Column, value: unknown): Cell {
  if (types.isDate(value))
    return hasTimeZone(column.shape.type) ? value.toISOString() : timeCell(column, value);
  if (Array.isArray(value)) return arrayText(value, String);
  return value === null ? null : (column.cellFor(value) ?? (value as string).toString());
}

/** Keys that the statement sets are worked out beforehand, so that the rows can be found afterwards. */
function movesOf(statement: FilteredStatement): Move[] {
  const { table } = statement;
  return followedColumns(table).flatMap((at): Move[] => {
    const column = table.columns[at]!;
    const to = statement.assigned(column);
    if (to === undefined) return [];
    const value = to instanceof Expression ? `(${to.sql}\n)` : column.literal(givenCell(column, to));
    // The column may round the value, or spell it in its own way.
    const stored = table.dialect.stored?.(table.access?.typeOf(column) ?? '', value);
    if (stored || to instanceof Expression) return [{ at, read: column.read(stored ?? value) }];
    return [{ at, read: 'NULL', cell: givenCell(column, to) }];
  });
}

/** Reads and locks the rows that an UPDATE or DELETE is about to meet, each with what its keys will be. */
export async function readMatching(statement: FilteredStatement, bench: Workbench): Promise<Spill> {
  const { table, kind, cte, where, order } = statement;
  if (/\(\s*(insert|update|delete)\s/i.test(cte)) {
    throw new AuditRecordError(
      `This ${kind} of ${table.path} has a WITH clause that writes, which reading the old rows would run twice. Make that write a statement of its own.`,
    );
  }
  const moves = movesOf(statement);
  // MySQL 8 sorts all that is selected, and a large value does not fit its buffer.
  const sorts = /\border\b/i.test(order) && table.columns.length > table.key.length;
  const cells = sorts ? table.keyList : table.selectList;
  const limit = /\blimit\b/i.test(order) ? '' : table.dialect.allRows;
  const rows = bench.spill();
  await readLocked(
    bench.connection,
    { table, lock: table.lock(kind, true), list: [cells, ...moves.map(({ read }) => read)].join(', ') },
    (list, lock) => {
      const select = `${cte}SELECT ${list} FROM ${table.path}${where}\n${order}${limit}${lock}`;
      return statement.bind(bench.strategy.asWriter?.(select) ?? select);
    },
    (row) => {
      if (!moves.length) return rows.push([row, null]);
      const results = row.splice(table.columns.length);
      const expected = [...row];
      moves.forEach(({ at, cell }, index) => (expected[at] = cell ?? results[index]!));
      rows.push([row, expected]);
    },
  );
  return sorts ? withAllCells(table, rows, moves, bench) : rows;
}

async function withAllCells(table: TablePlan, keys: Spill, moves: Move[], bench: Workbench): Promise<Spill> {
  const rows = bench.spill();
  for (const batch of keys.batches()) {
    const conditions = batch.map(([key]) => table.matchingKeys([key!]));
    const found = new Map<string, Row>();
    for (const row of await readByKey(bench.connection, table, conditions))
      found.set(table.identity(row), row);
    for (const [key, moved] of batch) {
      const row = found.get(table.identity(key!));
      if (!row) {
        throw new AuditRecordError(
          `A row of ${table.path} could not be found by its own primary key. Give the key's columns the types that they have in the table.`,
        );
      }
      rows.push([
        row,
        moved && row.map((cell, at) => (moves.some((move) => move.at === at) ? moved[at]! : cell)),
      ]);
    }
  }
  return rows;
}
