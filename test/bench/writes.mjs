import { setTimeout as sleep } from 'node:timers/promises';
import { URLS, median, printTable, startWorker, whole, withDatabase } from './harness.mjs';
import { SUBJECTS } from './subjects.mjs';

const PEERS = ['typeorm-auditing', 'typeorm-history'];
/** Until V8 has compiled the hot code, a round measures the compiler. */
export const WARM_UP_MS = 4000;
const WORKLOADS = [
  { title: 'one new row, 1 writer', operation: 'insert', writers: 1 },
  { title: 'one new row, 32 writers', operation: 'insert', writers: 32 },
  { title: 'one changed row, 32 writers', operation: 'update', writers: 32 },
  { title: '500 new rows', operation: 'bulk', writers: 1 },
  { title: 'not audited, 32 writers', operation: 'unaudited', writers: 32 },
];

/** Gives each subject a process and a database of its own. */
export async function withWorkers(names, open, work, workers = {}) {
  const [name, ...rest] = names;
  if (!name) return work(workers);
  return open(async (options) => {
    const worker = startWorker('./writes.worker.mjs');
    try {
      await worker.call('open', name, options);
      return await withWorkers(rest, open, work, { ...workers, [name]: worker });
    } finally {
      await worker.stop();
    }
  });
}

async function measure(workers, { operation, writers }, { rounds, milliseconds, warmUpMs = WARM_UP_MS }) {
  const names = Object.keys(workers);
  const rates = Object.fromEntries(names.map((name) => [name, []]));
  // Round 0 warms up. The order turns, so that no subject always follows the same one.
  for (let round = 0; round <= rounds; round++) {
    for (const at of names.keys()) {
      const name = names[(at + round) % names.length];
      const rate = await workers[name].call('rate', operation, writers, round ? milliseconds : warmUpMs);
      if (round) rates[name].push(rate);
      await sleep(60);
    }
  }
  return rates;
}

async function compare(title, workers, workloads, settings) {
  const rows = [];
  for (const workload of workloads) {
    const rates = await measure(workers, workload, settings);
    const peer = PEERS.filter((name) => rates[name]).sort((a, b) => median(rates[b]) - median(rates[a]))[0];
    for (const [name, own] of Object.entries(rates)) {
      const against = (other) =>
        other ? median(own.map((rate, round) => rate / rates[other][round])).toFixed(2) : '';
      const figure = (rate) => (rate < 100 ? rate.toFixed(1) : whole(rate));
      const spread = `${figure(Math.min(...own))} to ${figure(Math.max(...own))}`;
      const statements = await workers[name].call('statements', workload.operation);
      rows.push([
        workload.title,
        name,
        figure(median(own)),
        spread,
        against('unaudited'),
        against(peer),
        statements.toFixed(1),
      ]);
    }
  }
  printTable(
    title,
    ['`save()` of', 'Subject', 'Per second', 'Range', 'x unaudited', 'x faster peer', 'Statements'],
    rows,
  );
  const memory = [];
  for (const [name, worker] of Object.entries(workers)) memory.push(`${name} ${await worker.call('finish')}`);
  console.log(`\nPeak memory in MB: ${memory.join(', ')}.`);
}

export async function benchWrites(target, settings) {
  const database = target === 'proxy' ? 'postgres' : target;
  const proxy =
    target === 'proxy' && startWorker('./proxy.worker.mjs', ['--import', './test/support/typescript.mjs']);
  const port = proxy && (await proxy.call('open', URLS.postgres));
  const reach = (options) =>
    proxy
      ? { ...options, url: Object.assign(new URL(options.url), { host: `127.0.0.1:${port}` }).href }
      : options;
  const workloads = WORKLOADS.filter(({ operation }) => settings.operations?.includes(operation) ?? true)
    // TypeORM cannot run transactions side by side on SQLite's one connection.
    .map((workload) =>
      target === 'sqlite' ? { ...workload, writers: 1, title: workload.title.replace(/, .*/, '') } : workload,
    )
    .filter(({ title }, at, all) => all.findIndex((other) => other.title === title) === at);
  try {
    await withWorkers(
      settings.subjects ?? Object.keys(SUBJECTS),
      (work) => withDatabase(database, (options) => work(reach(options))),
      (workers) =>
        compare(
          `Writes on ${proxy ? 'postgres, behind a proxy that waits 1 ms' : target}`,
          workers,
          workloads,
          settings,
        ),
    );
  } finally {
    if (proxy) await proxy.stop();
  }
}
