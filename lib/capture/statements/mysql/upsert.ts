import { raw } from '../../../storage/sql.js';
import type { Row, TablePlan } from '../../plan/table-plan.js';
import { comparedInsert, overwrittenKeys } from '../compared-insert.js';
import { GivenValues } from '../given-values.js';
import { readByKey, reread } from '../row-reads.js';
import {
  batchesOf,
  concatenated,
  type Bound,
  type InsertStatement,
  type Workbench,
  type Written,
} from '../statement.js';
import { tentatively } from '../tentatively.js';
import { withRealKeys } from '../unique-keys.js';

/** The variable is copied at each conflict, which is quadratic in the number of rows. */
const MOST_ROWS = 2000;

const CLAUSE = ' ON DUPLICATE KEY UPDATE ';

const FIRST_VALUE = /^(`(?:[^`]|``)+`) = (VALUES\(\1\))/;

/**
 * The upsert, with `@audit_note` set to `note` at each conflict. The first assignment does it, so `note` sees the
 * row as it was. One more assignment would need a right of its own, and MySQL 8 refuses one to a counter.
 */
function withNote({ table, plain: [text, values] }: InsertStatement, note: string): Bound {
  const at = text.lastIndexOf(CLAUSE) + CLAUSE.length;
  const noting = (name: string, value: string): string =>
    `${name} = IF(LENGTH(@audit_note := ${note}), ${value}, ${value})`;
  const [first, name, value] = FIRST_VALUE.exec(text.slice(at)) ?? [];
  if (first) return [text.slice(0, at) + noting(name!, value!) + text.slice(at + first.length), values];
  const key = `${table.path}.${table.columns[table.key[0]!]!.name}`;
  return [`${text.slice(0, at)}${noting(key, key)}, ${text.slice(at)}`, values];
}

/**
 * The notes so far with those of one more row, or null from where they could outgrow `max_allowed_packet`.
 * The server would give null by itself, but with a warning, which strict mode makes an error.
 */
function extended(table: TablePlan, cells: readonly string[]): string {
  const lengths = table.columns.map(
    (column) => `COALESCE(LENGTH(${column.kind === 'binary' ? 'NULL' : column.read()}), 0)`,
  );
  // An escape in JSON has up to six characters, and a key up to 3,072 bytes, which hex doubles.
  const most = `LENGTH(@audit_note) + 6 * (${lengths.join(' + ')}) + ${100 * cells.length + 40_000}`;
  return `IF(${most} < @@max_allowed_packet, CONCAT(@audit_note, ',', JSON_ARRAY(${cells.join(', ')})), NULL)`;
}

export async function upsert(statement: InsertStatement, bench: Workbench): Promise<Written> {
  const noted = await notedUpsert(statement, bench);
  if (noted) return noted;
  return comparedInsert(await withRealKeys(statement, bench), bench, async () => {
    await bench.connection.run(raw('SET @audit_note = 0'));
    const result = await bench.send({ bound: withNote(statement, '@audit_note + 1') });
    const [row] = await bench.connection.rows(raw('SELECT @audit_note'));
    const records =
      statement.rowCount ?? Number(/Records: (\d+)/.exec((result.raw as { info?: string }).info ?? '')?.[1]);
    return { result, inserted: Number.isNaN(records) ? undefined : records - Number(row![0]) };
  });
}

/**
 * An upsert that notes each row it replaces in a user variable. A locking read beforehand would take
 * gap locks, on which concurrent upserts of new keys deadlock. Undefined, with nothing done, if the
 * statement does not lend itself to this.
 */
async function notedUpsert(statement: InsertStatement, bench: Workbench): Promise<Written | undefined> {
  const { table, rowCount } = statement;
  const { connection } = bench;
  const given = new GivenValues(statement, bench.strategy);
  const keys = given.exactKeys();
  if (rowCount === undefined || rowCount > MOST_ROWS) return undefined;
  if (!keys && !given.allCounted) return undefined;

  const offeredColumns = [...table.key, ...overwrittenKeys(statement)];
  const cells = [
    ...table.columns.map((column) => column.read()),
    ...offeredColumns.map((at) => table.columns[at]!).map((column) => column.read(`VALUES(${column.name})`)),
  ];
  return tentatively(bench, async () => {
    await connection.run(raw("SET @audit_note = _utf8mb4 ''"));
    const result = await bench.send({
      bound: withNote(statement, extended(table, cells)),
    });
    const [answer] = await connection.rows(
      raw('SELECT CONVERT(@audit_note USING utf8mb4), LAST_INSERT_ID(), @audit_note := NULL'),
    );
    // Null if it outgrew max_allowed_packet.
    if (answer![0] === null) return undefined;
    const notes = JSON.parse(`[${String(answer![0]).slice(1)}]`) as Row[];

    const refused = new Map<string, number>();
    for (const note of notes) {
      const values = note.splice(table.columns.length);
      // A key that really changes has to be followed, and so have the rows that refer to it.
      if (values.some((cell, index) => index >= table.key.length && cell !== note[offeredColumns[index]!]))
        return undefined;
      const offered = JSON.stringify(values.slice(0, table.key.length));
      refused.set(offered, (refused.get(offered) ?? 0) + 1);
    }
    const wasInserted = (row: number): boolean => {
      const offered = JSON.stringify(given.cells(table.key, row));
      const left = refused.get(offered) ?? 0;
      refused.set(offered, left - 1);
      return left <= 0;
    };
    const count = rowCount - notes.length;
    const inserted =
      keys?.filter((_, row) => wasInserted(row)) ?? countedKeys(given, String(answer![1]), count);

    const [created, replaced] = [bench.spill(), bench.spill()];
    const known = new Set<string>();
    const isNew = (row: Row): boolean => known.size !== known.add(table.identity(row)).size;
    for (const row of await readByKey(connection, table, inserted)) if (isNew(row)) created.push([null, row]);
    // They differ if the database spells a key in another way than the statement does.
    if (inserted.length !== count || created.size !== count) return undefined;
    // The statement may have overwritten a row twice, or one that it had inserted itself.
    for (const note of notes) if (isNew(note)) replaced.push([note, null]);
    return {
      result,
      changes: concatenated(reread(connection, [{ table, rows: replaced }]), batchesOf(table, created)),
    };
  });
}

/** InnoDB gives the rows that one INSERT ... VALUES adds consecutive ids in every lock mode. */
export function countedKeys({ counter }: GivenValues, firstId: string, count: number): string[] {
  return Array.from(
    { length: count },
    (_, row) => `${counter!.name} = ${BigInt(firstId)} + ${row} * @@auto_increment_increment`,
  );
}
