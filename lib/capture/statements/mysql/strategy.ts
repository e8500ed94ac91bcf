import { raw } from '../../../storage/sql.js';
import type { Row } from '../../plan/table-plan.js';
import { timeCell } from '../given-values.js';
import { keyedInsert } from '../keyed-insert.js';
import { lockedWrite } from '../locked-write.js';
import {
  affectedRows,
  batchesOf,
  type CaptureStrategy,
  type InsertStatement,
  type Workbench,
  type Written,
} from '../statement.js';
import { clear } from './clear.js';
import { lockingSubqueries } from './subqueries.js';
import { mysqlTables } from './tables.js';
import { countedKeys, upsert } from './upsert.js';

interface OkPacket {
  insertId: number | string;
  changedRows: number;
  info?: string;
}

/** "Rows matched: 2  Changed: 1  Warnings: 0", in the server's language. */
const countsIn = ({ info = '' }: OkPacket): number[] => (info.match(/\d+/g) ?? []).map(Number);

/** With the `mariadb` driver TypeORM asks for RETURNING itself, and more columns cost nothing. */
async function returningInsert(
  { table, plain: [text, values] }: InsertStatement,
  bench: Workbench,
): Promise<Written> {
  const names = table.columns.map((_, at) => `__audit_${at}`);
  const list = table.columns.map((column, at) => `${column.read()} AS ${names[at]}`).join(', ');
  const result = await bench.send({ bound: [`${text}\n, ${list}`, values] });
  const created = bench.spill();
  for (const record of result.records) {
    created.push([null, names.map((name) => record[name]) as Row]);
    // Last first: an object stays fast only while it loses its newest property.
    for (let at = names.length; at--;) delete record[names[at]!];
  }
  return { result, changes: batchesOf(table, created) };
}

export const mysqlCapture: CaptureStrategy = {
  dialect: mysqlTables,
  insert(statement, bench) {
    if (statement.onConflict === 'update') return upsert(statement, bench);
    if (statement.returns) return returningInsert(statement, bench);
    return keyedInsert(statement, bench, (given, result) =>
      countedKeys(given, String((result.raw as OkPacket).insertId), affectedRows(result)),
    );
  },
  updateOrDelete: lockedWrite,
  clear,
  async uniqueIndexes(connection, { path }) {
    const rows = await connection.rows(raw(`SHOW INDEX FROM ${path} WHERE Non_unique = 0`));
    return rows.map((row) => ({ index: row[2], name: row[4], plain: row[7] === null }));
  },
  counts({ raw }) {
    const [matched, changed] = countsIn(raw as OkPacket);
    return matched === undefined || changed === undefined ? undefined : { matched, changed };
  },
  async despiteSnapshot(connection, write) {
    // Only MariaDB has it.
    const [setting] = await connection.rows(raw("SHOW VARIABLES LIKE 'innodb_snapshot_isolation'"));
    if (setting?.[1] !== 'ON') return write();
    await connection.run(raw('SET innodb_snapshot_isolation = OFF'));
    try {
      return await write();
    } finally {
      await connection.run(raw('SET innodb_snapshot_isolation = ON'));
    }
  },
  provokesDeadlocks: true,
  updatesOnAnyKey: true,
  countsFromZero: true,
  nearTime(column, time) {
    // The column may round it to the second.
    const [from, to] = [-1000, 1000].map((ms) =>
      column.literal(timeCell(column, new Date(time.getTime() + ms))),
    );
    return `${column.name} BETWEEN ${from} AND ${to}`;
  },
  asWriter: lockingSubqueries,
  sumRaw(raws, { records, affected }) {
    if (Array.isArray(raws[0])) return records;
    const changedRows = (raws as OkPacket[]).reduce((sum, packet) => sum + packet.changedRows, 0);
    const counts = (raws as OkPacket[]).map(countsIn);
    let place = -1;
    const info = (raws[0] as OkPacket).info?.replace(/\d+/g, () => {
      place++;
      return String(counts.reduce((sum, each) => sum + each[place]!, 0));
    });
    return Object.assign(raws[0]!, { affectedRows: affected, changedRows, info });
  },
};
