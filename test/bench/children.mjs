import 'reflect-metadata';
import assert from 'node:assert/strict';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { DataSource, EntitySchema } from 'typeorm';
import { median, printTable, seconds, whole, withDatabase } from './harness.mjs';

const id = { type: 'int', primary: true };
const Order = new EntitySchema({ name: 'Order', tableName: 'orders', columns: { id } });
const Line = new EntitySchema({
  name: 'Line',
  tableName: 'lines',
  columns: { id, quantity: { type: 'int' } },
  relations: { order: { type: 'many-to-one', target: 'Order' } },
});

/** An order's own, and three for each of its three lines. */
const FAMILY = 10;

/**
 * Records one family for real, and copies its entries and its part of the index for every other order.
 * The copies would fail verification, which a history does not ask for. A family's entries lie far apart.
 */
async function fill({ dataSource, query }, orders) {
  const { manager } = dataSource;
  await manager.insert(Order, { id: 1 });
  await manager.insert(
    Line,
    [1, 2, 3].map((n) => ({ id: n, quantity: 1, order: { id: 1 } })),
  );
  for (const quantity of [2, 3]) await manager.update(Line, [1, 2, 3], { quantity });
  assert.equal((await query.history(Order, 1, { children: true })).length, FAMILY);
  const copies = `generate_series(1, ${orders - 1}) n`;
  const same =
    'version, chained, kind, event, hook, outcome, severity, entity_type, old_values, new_values, created_at';
  await dataSource.query(`
    INSERT INTO audit_logs (${same}, entity_id, digest)
    SELECT ${same}, entity_id::int + 3 * n, md5(digest || n) || md5(n || digest) FROM audit_logs, ${copies} ORDER BY id, n`);
  await dataSource.query(`
    INSERT INTO audit_parents (id, parent_type, parent_id, child_type, child_id, relation, side, digest)
    SELECT id || '-' || n, parent_type, parent_id::int + 3 * n, child_type, child_id::int + 3 * n, relation, side,
      md5(digest || n) || md5(n || digest)
    FROM audit_parents, ${copies} WHERE digest IS NOT NULL`);
  await dataSource.query('ANALYZE');
}

/** Gives `work` a function that times one history in a trail of this size. */
async function withTrail(options, size, work) {
  const { AuditModule, AuditQueryService } = await import('nestjs-audit-chain');
  class App {}
  Module({
    imports: [
      TypeOrmModule.forRoot({ ...options, entities: [Order, Line], synchronize: true }),
      AuditModule.forRoot({ entities: [{ entity: Order }, { entity: Line, parents: ['order'] }] }),
    ],
  })(App);
  const app = await NestFactory.createApplicationContext(App, { logger: ['error'] });
  try {
    const [query, orders] = [app.get(AuditQueryService), size / FAMILY];
    await fill({ dataSource: app.get(DataSource), query }, orders);
    const history = (run) => query.history(Order, 1 + 3 * ((run * 7919) % orders), { children: true });
    return await work((run) => seconds(async () => assert.equal((await history(run)).length, FAMILY)));
  } finally {
    await app.close();
  }
}

export async function benchChildren({ size }) {
  const opened = (entries, work) => withDatabase('postgres', (options) => withTrail(options, entries, work));
  const times = [[], []];
  // In turns, so that whatever else the machine does weighs on both alike.
  await opened(size / 10, (inSmall) =>
    opened(size, async (inLarge) => {
      for (let run = 0; run < 301; run++) {
        times[0].push(await inSmall(run));
        times[1].push(await inLarge(run));
      }
    }),
  );
  const [small, large] = times.map(median);
  const time = (value) => `${(value * 1000).toFixed(2)} ms`;
  printTable(
    'Children, on postgres',
    ['Step', whole(size / 10), whole(size), 'x'],
    [["an order's history with its lines", time(small), time(large), (large / small).toFixed(2)]],
  );
}
