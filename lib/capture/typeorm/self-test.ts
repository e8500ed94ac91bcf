import type { DataSource, QueryRunner } from 'typeorm';
import { messageOf } from '../../entry/errors.js';
import type { TablePlan } from '../plan/table-plan.js';
import type { Statement } from '../statements/statement.js';
import { unexpectedInternals } from './builders.js';

/**
 * Executes each kind of builder against a runner that sends nothing, and throws unless capture
 * recognises and understands the statement that arrives there.
 */
export async function checkInternals(
  dataSource: DataSource,
  tables: readonly TablePlan[],
  statementFor: (parameters: unknown) => Statement | undefined,
): Promise<void> {
  const entityTables = tables.filter((table) => table.isRecorded && !table.junction);
  const table = entityTables.find(({ metadata }) => metadata.deleteDateColumn) ?? entityTables[0];
  if (!table) return;
  const { target, deleteDateColumn, columns } = table.metadata;
  const stop = new Error('sent');
  let arrived: Statement | undefined;
  const runner = {
    query(_text: string, parameters: unknown): never {
      arrived = statementFor(parameters);
      throw stop;
    },
  };
  const start = (): ReturnType<DataSource['createQueryBuilder']> =>
    dataSource
      .createQueryBuilder()
      .setQueryRunner(runner as unknown as QueryRunner)
      .callListeners(false);
  const condition = '1 = :probe';
  const key = { probe: 2 };
  const settable = columns.find(
    (column) => column.isUpdate && !column.isVirtual && !column.isVirtualProperty,
  );
  const builders = {
    // With the columns named, no transformer is given a value that the application never would.
    insert: start().insert().into(target, ['']).values({}),
    update:
      settable &&
      start()
        .update(target)
        .set(settable.createValueMap(() => 'NULL'))
        .where(condition, key),
    delete: start().delete().from(target).where(condition, key),
    softDelete: deleteDateColumn && start().softDelete().from(target).where(condition, key),
  };
  for (const [name, builder] of Object.entries(builders)) {
    if (!builder) continue;
    arrived = undefined;
    const error = await builder.execute().catch((thrown: unknown) => thrown);
    if (error !== stop) throw unexpectedInternals(`${name}: ${messageOf(error)}`);
    const statement = arrived as Statement | undefined;
    if (!statement || (statement.kind !== 'insert' && !statement.where.includes(condition))) {
      throw unexpectedInternals(`${name} does not pass through the hooks`);
    }
  }
}
