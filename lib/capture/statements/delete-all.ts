import type { TablePlan } from '../plan/table-plan.js';
import type { FilteredStatement } from './statement.js';

export function deleteAll(table: TablePlan): FilteredStatement {
  const head = `DELETE FROM ${table.path}`;
  return {
    kind: 'delete',
    table,
    plain: [head, []],
    returns: false,
    cte: '',
    head,
    where: '',
    order: '',
    returning: '',
    bind: (text) => [text, []],
    assigned: () => undefined,
  };
}
