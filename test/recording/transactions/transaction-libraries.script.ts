// These libraries are CommonJS and require Nest, which Jest cannot do on Node 20. So they run here.
import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule } from 'nestjs-cls';
import { DataSource, EntitySchema } from 'typeorm';
import * as transactional from 'typeorm-transactional';
import { withApp } from '../../support/app.js';
import type { AppSetup, TestApp } from '../../support/app.js';
import type { DatabaseName } from '../../support/databases.js';

const Item = new EntitySchema<{ id: number }>({
  name: 'Item',
  columns: { id: { type: Number, primary: true } },
});
const [database, libraryName, ...modes] = process.argv.slice(2);

function typeormTransactional() {
  transactional.initializeTransactionalContext({
    storageDriver: transactional.StorageDriver.ASYNC_LOCAL_STORAGE,
  });
  return {
    setup: { prepare: transactional.addTransactionalDataSource } as AppSetup,
    run: (_: TestApp, propagation: any, fn: () => Promise<void>) =>
      transactional.runInTransaction(fn, { propagation }),
    manager: (t: TestApp) => t.dataSource.manager,
  };
}

function clsTransactional() {
  const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource });
  const host = (t: TestApp) => t.app.get<TransactionHost<TransactionalAdapterTypeOrm>>(TransactionHost);
  return {
    setup: {
      imports: [ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ adapter })] })],
    } as AppSetup,
    run: async (t: TestApp, propagation: any, fn: () => Promise<void>) =>
      host(t).withTransaction(propagation, fn),
    manager: (t: TestApp) => host(t).tx,
  };
}

const { setup, run, manager } =
  libraryName === 'typeorm-transactional' ? typeormTransactional() : clsTransactional();

async function play(t: TestApp, mode: string, failing: string) {
  await t.manager.query('DELETE FROM item');
  const step = async (id: number, fails: boolean) => {
    await manager(t).insert(Item, { id });
    // Only the library knows that it has suspended the surrounding transaction, so the manager is named.
    await t.audit.record(
      { type: Item, id },
      'noted',
      mode === 'NOT_SUPPORTED' ? { manager: manager(t) } : {},
    );
    if (fails) throw new Error('boom');
  };
  await run(t, 'REQUIRED', async () => {
    await step(1, false);
    await run(t, mode, () => step(2, failing === 'inner')).catch(() => undefined);
    await step(3, failing === 'outer');
  }).catch((error) => (error.message === 'boom' ? undefined : Promise.reject(error)));
  const entries = await t.take();
  const ids = (event: string) =>
    entries
      .filter((entry) => entry.event === event)
      .map(({ entityId }) => Number(entityId))
      .sort();
  return {
    rows: (await t.manager.find(Item)).map(({ id }) => id).sort(),
    created: ids('created'),
    noted: ids('noted'),
    valid: (await t.chain.verifyChain()).valid,
  };
}

await withApp(
  database as DatabaseName,
  { ...setup, entities: [Item], audit: { auditAll: true } },
  async (t) => {
    const results: Record<string, unknown> = {};
    for (const mode of modes) {
      for (const failing of ['inner', 'outer']) results[`${mode} ${failing}`] = await play(t, mode, failing);
    }
    console.log(JSON.stringify(results));
  },
);
