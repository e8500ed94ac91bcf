import { setTimeout as sleep } from 'node:timers/promises';
import { DataSource } from 'typeorm';
import { printTable, quantile, startWorker, whole, withDatabase } from './harness.mjs';

const PROCESSES = 4;
const WRITERS = 8;
const MILLISECONDS = 30_000;

/** An entry's lag runs from its `createdAt` until another connection first sees its link. */
async function watch(options) {
  const observer = await new DataSource({ ...options, poolSize: 1 }).initialize();
  const [lags, backlogs] = [[], []];
  let [{ seq }] = await observer.query('SELECT seq FROM audit_head');
  for (const end = Date.now() + MILLISECONDS; Date.now() < end; await sleep(10)) {
    const links = await observer.query(
      'SELECT seq, (SELECT created_at FROM audit_logs WHERE id = entry_id) FROM audit_chain WHERE seq > $1 ORDER BY seq',
      [seq],
    );
    for (const link of links) lags.push(Date.now() - link.created_at);
    if (!links.length) continue;
    seq = links.at(-1).seq;
    backlogs.push(Number((await observer.query('SELECT COUNT(*) FROM audit_waiting'))[0].count));
  }
  await observer.destroy();
  return { lags, backlogs };
}

export function benchSealer() {
  return withDatabase('postgres', async (options) => {
    const workers = Array.from({ length: PROCESSES }, () => startWorker('./writes.worker.mjs'));
    try {
      for (const worker of workers) await worker.call('open', 'orm', options);
      const load = (milliseconds) =>
        Promise.all(workers.map((worker) => worker.call('rate', 'insert', WRITERS, milliseconds)));
      await load(3000);
      const [rates, { lags, backlogs }] = await Promise.all([load(MILLISECONDS), watch(options)]);
      const third = Math.floor(backlogs.length / 3);
      const mean = (values) => whole(values.reduce((sum, value) => sum + value) / values.length);
      printTable(
        `The sealer under full load from ${PROCESSES} processes, on postgres`,
        ['Entries a second', 'Median lag', 'p99 lag', 'Backlog after a round, first third', 'Last third'],
        [
          [
            whole(rates.reduce((sum, rate) => sum + rate)),
            `${quantile(lags, 0.5)} ms`,
            `${quantile(lags, 0.99)} ms`,
            mean(backlogs.slice(0, third)),
            mean(backlogs.slice(-third)),
          ],
        ],
      );
    } finally {
      for (const worker of workers) await worker.stop();
    }
  });
}
