// One application process: `write` saves and updates rows, `verify` prints a verification.
import { EntitySchema } from 'typeorm';
import { withApp } from '../../support/app.js';

const Item = new EntitySchema<{ id: string; n: number }>({
  name: 'Item',
  columns: { id: { type: String, primary: true }, n: { type: Number } },
});
const [json, task, writer, count] = process.argv.slice(2);
const setup = {
  entities: [Item],
  typeorm: { synchronize: false, poolSize: 3 },
  audit: { auditAll: true, migrate: true },
};

await withApp(JSON.parse(json), setup, async ({ manager, dataSource, chain, audit }) => {
  if (task === 'verify') return console.log(JSON.stringify(await chain.verifyChain()));
  if (task === 'late') {
    const { Date: RealDate } = globalThis;
    globalThis.Date = new Proxy(RealDate, {
      construct: (_, args: [string]) => new RealDate(args[0] ?? '2025-12-31T23:59:59.999Z'),
    });
    await audit.record(null, 'late');
    globalThis.Date = RealDate;
    return;
  }
  for (let at = 0; at < Number(count); at++) {
    const id = `${writer} ${at}`;
    if (task === 'save') await manager.save(Item, { id, n: 0 });
    else {
      await manager.insert(Item, { id, n: 0 });
      await dataSource.transaction(async (inner) => {
        await inner.increment(Item, { id }, 'n', 1);
        await inner.increment(Item, { id: 'shared' }, 'n', 1);
      });
    }
    if (at === 10) console.log('writing');
  }
});
