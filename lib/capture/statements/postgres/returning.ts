import { streamRows, type PgClient } from '../../../storage/dialects/postgres/connection.js';
import { warnOnce } from '../../plan/table-access.js';
import type { Row } from '../../plan/table-plan.js';
import {
  affectedRows,
  batchesOf,
  type Bound,
  type FilteredStatement,
  type InsertStatement,
  type Statement,
  type Workbench,
  type Written,
} from '../statement.js';
import {
  image,
  imagedUpdate,
  imagedUpsert,
  parseImage,
  withoutLeftovers,
  type ImagedWrite,
} from './images.js';
import { postgresSchemas } from './schemas.js';

/** The line break ends a `--` comment that the statement may end with. */
function withImages(
  { returns, table }: Statement,
  { sql, before, after }: ImagedWrite,
  returning = '',
): string {
  const schema =
    table.schemas.of(table) === undefined && `${postgresSchemas.of(table.path)} AS __audit_schema`;
  const list = [before && `${before} AS __audit_old`, after && `${after} AS __audit_new`, schema].filter(
    Boolean,
  );
  return `${sql}${returning}\n${returns ? ',' : 'RETURNING'} ${list.join(', ')}`;
}

async function run(
  statement: Statement,
  bench: Workbench,
  [sql, values]: Bound,
  mend?: (before: Row | null, after: Row | null) => Row | null,
): Promise<Written> {
  const { table } = statement;
  const pairs = bench.spill();
  let schema = table.schemas.of(table);
  const text = bench.rewrite?.(sql) ?? sql;
  const result = await bench.send({
    async detour(client) {
      const own: Record<string, unknown>[] = [];
      const sent = await streamRows<Record<string, unknown>>(client as PgClient, { text, values }, (row) => {
        const [before, after] = [parseImage(row.__audit_old), parseImage(row.__audit_new)];
        pairs.push([mend ? mend(before, after) : before, after]);
        if (schema === undefined) schema = table.schemas.read(row.__audit_schema);
        if (!statement.returns) return;
        const visible: Record<string, unknown> = {};
        for (const name in row) if (!name.startsWith('__audit_')) visible[name] = row[name];
        own.push(visible);
      });
      sent.rows = own;
      return sent;
    },
  });
  return { result, changes: batchesOf(table, pairs, schema) };
}

export function returningDelete(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  const [sql, values] = statement.plain;
  return run(statement, bench, [withImages(statement, { sql, before: image(statement.table) }), values]);
}

export function returningUpdate(statement: FilteredStatement, bench: Workbench): Promise<Written> {
  const update = imagedUpdate(statement, 'audit_chain.before');
  return run(statement, bench, statement.bind(withImages(statement, update, statement.returning)));
}

export async function returningInsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const { table, onConflict, rowCount = 0 } = statement;
  const [sql, values] = statement.plain;
  const written = await run(statement, bench, [withImages(statement, { sql, after: image(table) }), values]);
  if (onConflict === 'fail' && affectedRows(written.result) < rowCount) {
    warnOnce(
      table,
      `A trigger kept a row out of ${table.path}. If it puts the row into another table, such as a child of this one, the insert has no entry.`,
    );
  }
  return written;
}

export function returningUpsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const { table, alias, overwrites } = statement;
  const [text, values] = statement.plain;
  const returningAt = statement.returns ? text.lastIndexOf(' RETURNING ') : text.length;
  const clauseAt = text.lastIndexOf(' ON CONFLICT ', returningAt);
  const upsert = imagedUpsert(
    table,
    [text.slice(0, clauseAt), text.slice(clauseAt, returningAt)],
    alias,
    'audit_chain.old',
  );
  return run(
    statement,
    bench,
    [withImages(statement, upsert, text.slice(returningAt)), values],
    withoutLeftovers(table, overwrites),
  );
}
