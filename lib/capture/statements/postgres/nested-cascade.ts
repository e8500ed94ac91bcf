import { AuditRecordError } from '../../../entry/errors.js';
import { withChildren } from '../../plan/table-access.js';
import type { TablePlan } from '../../plan/table-plan.js';
import { watchCascades } from '../cascades.js';
import { deleteAll } from '../delete-all.js';
import { readMatching } from '../matching-rows.js';
import { reread } from '../row-reads.js';
import type { Spill } from '../spill.js';
import { blanked, wordsOf } from '../sql-outline.js';
import type { Bound, ChangeBatch, Workbench } from '../statement.js';
import { writeTargets } from '../write-targets.js';
import { innerWrites, type InnerWrite } from './with-clause.js';

type Delete = InnerWrite & { table: TablePlan };

/**
 * Whether the rows that a delete inside WITH passes on to can be read beforehand, and are changed by
 * nothing else in the statement.
 */
export function canFollow(write: Delete, text: string): boolean {
  const { table, clause } = write;
  const earlier = innerWrites(text).filter(({ to }) => to < write.from);
  const words = wordsOf(clause);
  if (earlier.length && (words.includes('select') || words.includes('table'))) return false;
  const names = withChildren(table).map(({ metadata }) => metadata.tableName.toLowerCase());
  return writeTargets(text).filter(({ name }) => names.includes(name)).length === 1;
}

/** PostgreSQL refuses a parameter that a statement does not use. */
function renumbered(text: string, all: unknown[]): Bound {
  const used: number[] = [];
  const code = blanked(text);
  const sql = text.replace(/(?<![\w$])\$(\d+)/g, (token, digits: string, at: number) => {
    if (code[at] !== '$') return token;
    return `$${used.indexOf(Number(digits)) + 1 || used.push(Number(digits))}`;
  });
  return [sql, used.map((number) => all[number - 1])];
}

/** Reads and locks those rows. The result gives their changes, once it is told which rows were deleted. */
export async function followDelete(
  write: Delete,
  [text, values]: Bound,
  bench: Workbench,
): Promise<(deleted: Spill) => AsyncGenerator<ChangeBatch>> {
  const { table, clause, nameAt } = write;
  const before = text.slice(0, nameAt).trimEnd();
  const isUsable = before.endsWith(',') && !innerWrites(text).some(({ to }) => to < nameAt);
  const rows = await readMatching(
    {
      ...deleteAll(table),
      cte: isUsable ? `${before.slice(0, -1)} ` : '',
      where: clause,
      bind: (select) => renumbered(select, values),
    },
    bench,
  );
  const children = await watchCascades(bench, { table, rows }, 'delete');
  return async function* (deleted) {
    const read = new Set<string>();
    for (const batch of rows.batches()) for (const [row] of batch) read.add(table.identity(row!));
    for (const batch of deleted.batches()) {
      if (batch.every(([row]) => read.has(table.identity(row!)))) continue;
      throw new AuditRecordError(
        `The delete of ${table.path} in this WITH clause met a row that had not matched a moment before, so its cascade could not be recorded. Try it again, or make it a statement of its own.`,
      );
    }
    const isPartial = deleted.size < rows.size;
    yield* reread(
      bench.connection,
      children.map((watch) => ({ ...watch, isPartial })),
    );
  };
}
