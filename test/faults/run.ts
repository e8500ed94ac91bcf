// npm run faults -- [postgres] [mariadb] [--seconds 10] [--only TEXT] [--capture database]
//
// The trial fails unless:
//
// - every acknowledged request is in the database,
// - every committed change has exactly one entry or was reported as lost, and every entry has its change,
// - each record's entries are in order, nothing waits to be sealed, and there is one valid chain,
// - every process still serves, no transaction is open, and the connections are within the pools,
// - no heap has grown by 8 MB since the warm-up.
import assert from 'node:assert/strict';
import { randomInt, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { eventually, withApp } from '../support/app.js';
import { withConnection } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { startScript } from '../support/processes.js';
import { ACCOUNTS, compare, openBooks, refuseSomeEntries, sessions } from './books.js';
import { freePort, startServer } from './servers.js';
import type { Server } from './servers.js';

interface Scenario {
  title: string;
  app?: (instance: number) => object;
  /** Few accounts make transfers collide. */
  accounts?: number;
  refusesEntries?: boolean;
  /** Repeated for as long as the load lasts. */
  fault?: (on: { server: Server; instances: Instance[] }) => Promise<unknown>;
}

const SCENARIOS: Scenario[] = [
  { title: 'steady load' },
  {
    title: 'SIGKILL at random',
    fault: ({ instances }) => instances[randomInt(instances.length)].killAndRestart(),
  },
  { title: 'database crashes', fault: ({ server }) => sleep(1500).then(server.restart) },
  { title: 'SERIALIZABLE with retries', app: () => ({ isolation: 'SERIALIZABLE' }), accounts: 30 },
  { title: 'deadlocks', accounts: 5 },
  { title: "refused entries, 'throw'", refusesEntries: true },
  { title: "refused entries, 'log'", refusesEntries: true, app: () => ({ onError: 'log' }) },
  { title: 'clocks a day apart', app: (instance) => ({ skewMs: (instance - 1) * 86_400_000 }) },
];
const INSTANCES = 3;
const CLIENTS = 12;
/** Compiled code and caches fill the heap by a few megabytes after the warm-up; a leak goes on. */
const MOST_GROWTH_MB = 8;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '10' },
    only: { type: 'string', default: '' },
    capture: { type: 'string', default: 'orm' },
  },
});
// With triggers, a change commits before its entry is made. A refused one is set aside, and neither fails nor is lost.
const hasInbox = values.capture === 'database';

class Instance {
  private running!: ReturnType<typeof startScript>;
  private port = 0;
  /** The heap after the warm-up, unless the process has been replaced since. */
  warmHeap: number | undefined;

  constructor(private readonly settings: object) {}

  async start() {
    this.port = await freePort();
    const args = [JSON.stringify({ ...this.settings, port: this.port })];
    this.running = startScript(new URL('./bank.ts', import.meta.url), args, {
      env: { NODE_OPTIONS: '--expose-gc' },
    });
    await eventually(() => this.heap(), 60_000);
  }

  async killAndRestart() {
    await sleep(randomInt(500));
    await this.stop('SIGKILL');
    this.warmHeap = undefined;
    await this.start();
  }

  request(path: string, body?: object) {
    const post = body && {
      method: 'POST',
      body: JSON.stringify(body),
      headers: { 'content-type': 'application/json' },
    };
    return fetch(`http://127.0.0.1:${this.port}/${path}`, { ...post, signal: AbortSignal.timeout(30_000) });
  }

  async heap(): Promise<number> {
    return ((await (await this.request('heap')).json()) as { bytes: number }).bytes / 2 ** 20;
  }

  /** Returns how many entries the process reported as lost. */
  async stop(signal: NodeJS.Signals) {
    this.running.child.kill(signal);
    const { stdout, stderr } = await this.running.ended;
    assert.equal(stderr, '');
    return [...stdout.matchAll(/^(\d+) audit entr/gm)].reduce((sum, [, count]) => sum + Number(count), 0);
  }

  kill() {
    this.running?.child.kill('SIGKILL');
  }
}

async function load(instances: Instance[], accounts: number, goesOn: () => boolean) {
  const tally = { acknowledged: [] as string[], failed: 0, retries: 0 };
  const client = async () => {
    while (goesOn()) {
      const from = randomInt(accounts);
      const body = {
        id: randomUUID(),
        from,
        to: (from + randomInt(1, accounts)) % accounts,
        amount: randomInt(1, 21),
      };
      try {
        const response = await instances[randomInt(instances.length)].request('transfers', body);
        const { retries } = (await response.json()) as { retries: number };
        assert.ok(response.ok);
        tally.acknowledged.push(body.id);
        tally.retries += retries;
      } catch (error) {
        if ((error as Error).name === 'TimeoutError') throw error;
        tally.failed++;
        await sleep(20);
      }
    }
  };
  await Promise.all(Array.from({ length: CLIENTS }, client));
  return tally;
}

async function play(server: Server, scenario: Scenario, index: number) {
  const options = await server.newDatabase(`scenario_${index}`);
  const inspect = <T>(work: Parameters<typeof withConnection<T>>[1]) =>
    withConnection({ ...options, poolSize: 1 }, work);
  const until =
    (seconds: number, end = Date.now() + seconds * 1000) =>
    () =>
      Date.now() < end;
  await inspect(openBooks);
  const instances = Array.from(
    { length: INSTANCES },
    (_, at) => new Instance({ options, capture: values.capture, ...scenario.app?.(at) }),
  );
  try {
    await Promise.all(instances.map((instance) => instance.start()));
    if (scenario.refusesEntries) await inspect(refuseSomeEntries);
    await load(instances, ACCOUNTS, until(2));
    for (const instance of instances) instance.warmHeap = await instance.heap();

    let faults = 0;
    const goesOn = until(Number(values.seconds));
    const disturb = async () => {
      for (; scenario.fault && goesOn(); faults++) await scenario.fault({ server, instances });
    };
    const [tally] = await Promise.all([load(instances, scenario.accounts ?? ACCOUNTS, goesOn), disturb()]);

    // Every instance still serves, and the sealers catch up by themselves.
    for (const instance of instances) {
      const body = () => ({ id: randomUUID(), from: 0, to: 1, amount: 1 });
      await eventually(async () => assert.equal((await instance.request('transfers', body())).status, 201));
    }
    await inspect(async (db) => {
      const waiting = ['audit_waiting', ...(hasInbox ? ['audit_inbox WHERE problem IS NULL'] : [])];
      await eventually(async () => {
        for (const from of waiting) assert.deepEqual(await db.query(`SELECT * FROM ${from}`), []);
      });
      // InnoDB renews its list of transactions only after 100 ms in which nobody has read it.
      await eventually(() => sleep(150).then(async () => assert.equal((await sessions(db)).open, 0)));
      assert.ok(
        (await sessions(db)).total <= INSTANCES * 4,
        'There are more connections than the pools allow.',
      );
    });
    const growths = [];
    for (const instance of instances)
      if (instance.warmHeap) growths.push((await instance.heap()) - instance.warmHeap);
    assert.ok(Math.max(...growths) < MOST_GROWTH_MB, `The heap grew by ${Math.max(...growths)} MB.`);
    const lost = (await Promise.all(instances.map((instance) => instance.stop('SIGTERM')))).reduce(
      (a, b) => a + b,
    );

    const books = await inspect((db) => compare(db, tally.acknowledged));
    const setAside = hasInbox ? (await inspect((db) => db.query('SELECT id FROM audit_inbox'))).length : 0;
    assert.equal(books.withoutEntry, lost + setAside, 'Changes have no entry, and were not reported.');
    assert.equal(setAside > 0, hasInbox && scenario.refusesEntries === true);
    assert.equal(lost > 0, !hasInbox && scenario.title.includes("'log'"));
    assert.equal(
      tally.failed > 0,
      Boolean(scenario.fault ?? (scenario.refusesEntries && !lost && !setAside)),
      `${tally.failed} requests failed.`,
    );
    const audit = { chain: { keys: [{ id: 'one', secret: 'a secret for the fault script only' }] } };
    const verified = await withApp({ options } as TestDatabase, { audit }, ({ chain }) =>
      chain.verifyChain(),
    );
    const [{ notes }] = await inspect((db) =>
      db.query("SELECT COUNT(*) AS notes FROM audit_logs WHERE kind = 'system'"),
    );
    assert.deepEqual([verified.errors, verified.checked], [[], books.entries + Number(notes)]);
    const growth = growths.length ? `${Math.max(...growths).toFixed(1)} MB` : '';
    return [
      server.name,
      scenario.title,
      faults,
      tally.retries,
      tally.failed,
      books.committed,
      books.entries,
      lost + setAside,
      growth,
    ];
  } finally {
    for (const instance of instances) instance.kill();
  }
}

const row = (cells: unknown[]) => console.log(`| ${cells.join(' | ')} |`);
const header = [
  'Database',
  'Scenario',
  'Faults',
  'Retries',
  'Failed requests',
  'Changes',
  'Entries',
  'Reported lost or set aside',
  'Heap growth',
];
row(header);
row(header.map(() => '---'));
for (const name of positionals.length ? positionals : ['postgres', 'mariadb']) {
  const server = await startServer(name as 'postgres');
  try {
    for (const [index, scenario] of SCENARIOS.entries()) {
      if (scenario.title.includes(values.only)) row(await play(server, scenario, index));
    }
  } finally {
    await server.stop();
  }
}
