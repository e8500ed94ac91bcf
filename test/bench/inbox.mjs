import { DataSource } from 'typeorm';
import { printTable, startWorker, whole, withDatabase } from './harness.mjs';

async function inWorker(options, name, size) {
  const worker = startWorker('./scale.worker.mjs');
  try {
    return await worker.call(name, options, size);
  } finally {
    await worker.stop();
  }
}

/** Another program inserts rows while the application is down, which then drains and seals them. */
export async function benchInbox({ size }) {
  const rows = [];
  for (const count of [size / 10, size]) {
    await withDatabase('postgres', async (options) => {
      await inWorker(options, 'drain', 0);
      const other = await new DataSource(options).initialize();
      await other.query(`INSERT INTO product (sku, name, status, price, stock, active)
        SELECT 'SKU-' || n, 'A product with number ' || n, 'listed', n % 9000, 0, true FROM generate_series(1, ${count}) n`);
      await other.destroy();
      const { seconds, megabytes } = await inWorker(options, 'drain', count);
      rows.push([whole(count), seconds.toFixed(1), whole(count / seconds), megabytes]);
    });
  }
  printTable('Draining a backlog, on postgres', ['Rows', 'Seconds', 'Per second', 'Peak MB'], rows);
}
