import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { Audited } from '../../lib/index.js';
import { KEY } from '../chain/export/export-support.js';
import { withApp } from '../support/app.js';
import { DATABASES, onDatabases } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { KEYS, refusal, useCli } from './cli.js';

const cli = useCli();

@Entity('orders')
@Audited()
class Order {
  @PrimaryColumn('int') id!: number;
  @Column('int', { default: 0 }) total!: number;
}

@Entity('order_lines')
@Audited({ parents: ['order'] })
class Line {
  @PrimaryColumn('int') id!: number;
  @ManyToOne(() => Order) order!: Order;
}

const setup = { entities: [Order, Line], audit: { chain: { keys: [KEY] }, selfAudit: true } };

const dataSourceFile = ({ options, name }: TestDatabase) =>
  cli.write(
    `${name}.mjs`,
    `import { DataSource, EntitySchema } from 'typeorm';
    const columns = { id: { type: 'int', primary: true }, total: { type: 'int' } };
    const entity = new EntitySchema({ name: 'Order', tableName: 'orders', columns });
    export const auditOptions = { entities: [{ entity }] };
    export default new DataSource({ ...${JSON.stringify(options)}, entities: [entity] });`,
  );

onDatabases(DATABASES, 'audit-chain drift and baseline', (name) => {
  test('find the rows that differ, and record them', () =>
    withApp(name, setup, async (t) => {
      await t.manager.insert(Order, { id: 1 });
      await t.audit.withoutAudit(() => t.manager.save(Order, [{ id: 1, total: 5 }, { id: 2 }]));
      await t.chain.seal();
      const source = ['--data-source', dataSourceFile(t.db)];
      expect(await cli.run(['drift', ...source], KEYS)).toMatchObject({
        code: 1,
        stdout: expect.stringMatching(/total: the trail has 0, the row 5\nOrder 2 is there.*\n2 rows differ/),
      });
      expect(await cli.json(['baseline', '--all', '--reason', 'Import', ...source], KEYS)).toEqual({
        code: 0,
        recorded: 2,
      });
      expect(await t.query.findDrift()).toEqual([]);
      expect((await t.query.history(Order, 2))[0]).toMatchObject({
        userType: 'cli',
        meta: { reason: 'Import' },
      });
      expect((await t.chain.verifyChain()).errors).toEqual([]);
    }));
});

test('log shows children and reasons, hints at a type, and is on the record once', () =>
  withApp('sqlite', setup, async (t) => {
    await t.manager.insert(Order, { id: 1 });
    await t.audit.because('Ticket 4711', () => t.manager.insert(Line, { id: 1, order: { id: 1 } }));
    await t.chain.seal();
    const log = ['log', t.db.url, '--type', 'Order', '--id', '1', '--children'];
    expect((await cli.run(log, KEYS)).stdout).toMatch(
      /created {2}Line 1\n {4}because: Ticket 4711\n[^]*created {2}Order 1/,
    );
    await cli.run([...log, '--limit', '1'], KEYS);
    expect(await cli.run(['log', t.db.url, '--type', 'order'])).toMatchObject({
      stdout: expect.stringContaining('Did you mean "Order"?'),
      stderr: expect.stringContaining('not on the record'),
    });
    expect((await t.query.find({ event: 'audit.viewed' })).items).toMatchObject([
      { userType: 'cli', meta: { command: 'log', type: ['Order'], id: '1' } },
    ]);
    expect((await t.chain.verifyChain()).errors).toEqual([]);
  }));

test('hold keeps entries from prune until release', () =>
  withApp('sqlite', { ...setup, audit: { chain: { keys: [KEY] } } }, async (t) => {
    await t.manager.insert(Order, [{ id: 1 }, { id: 2 }]);
    const run = (...args: string[]) => cli.json([...args, '--url', t.db.url], KEYS);
    expect(await cli.run(['hold', t.db.url, '--reason', 'Case 1'])).toEqual(refusal(/Say what to hold/));
    const { id } = await run('hold', '--type', 'Order', '--id', '1', '--reason', 'Case 1');
    expect(await run('holds')).toMatchObject({ holds: [{ id, entityId: '1', reason: 'Case 1' }] });
    expect(await run('prune', '--days', '0', '--include-chained', '--yes')).toMatchObject({
      deleted: 1,
      held: 1,
    });
    expect(await run('release', id, '--reason', 'Closed')).toEqual({ code: 0, released: id });
    expect((await t.chain.verifyChain()).errors).toEqual([]);
  }));
