import { cpSync, readFileSync, readdirSync, renameSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { AuditOptions } from 'nestjs-audit-chain';
import { eventually, startApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase, onDatabases, withConnection } from '../../support/databases.js';
import type { TestDatabase } from '../../support/databases.js';
import { startScript } from '../../support/processes.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { KEYS, call, counts, range, refuseEntries, stored, usePlace } from './queue-fixtures.js';

type Place = { db: TestDatabase; spoolDir: string };

const setupOf = ({ spoolDir }: Place, audit: AuditOptions = {}, typeorm: object = {}) => ({
  audit: { spoolDir, chain: { keys: KEYS }, ...audit },
  typeorm: { poolSize: 3, ...typeorm },
});
const files = ({ spoolDir }: Place) =>
  readdirSync(spoolDir)
    .sort()
    .map((name) => join(spoolDir, name));
const lines = (path: string) => readFileSync(path, 'utf8').trimEnd().split('\n');
const spooled = (place: Place) =>
  files(place)
    .filter((path) => path.endsWith('.jsonl'))
    .flatMap((path) => lines(path).slice(1)).length;

/** Leaves these calls in the spool, as an application does that is shut down during an outage. */
async function leaveInSpool(place: Place, numbers: number[], audit: AuditOptions = {}) {
  const accept = await withApp(place.db, setupOf(place, audit), async (t) => {
    const accept = await refuseEntries(place.db);
    await call(t, numbers);
    return accept;
  });
  await accept();
}

async function expectStored(t: TestApp, numbers: number[], rest = { queued: 0, lost: 0 }) {
  await t.audit.flush();
  expect(await stored(t)).toEqual(numbers);
  expect(await t.chain.verifyChain()).toMatchObject({ valid: true, checked: numbers.length });
  expect(await counts(t)).toEqual(rest);
}

describe.each(DATABASES)('the spool on %s', (name) => {
  const place = usePlace(name);

  test('keeps entries across a restart, and stores them once though their file comes back', async () => {
    await leaveInSpool(place, range(1, 30));
    expect(statSync(place.spoolDir).mode & 0o777).toBe(0o750);
    expect(files(place).map((path) => statSync(path).mode & 0o777)).toEqual([0o600]);
    // The second start finds what a process leaves that dies between the INSERT and removing the file.
    cpSync(place.spoolDir, `${place.spoolDir}-copy`, { recursive: true });
    for (const spoolDir of [place.spoolDir, `${place.spoolDir}-copy`]) {
      await withApp(place.db, setupOf({ ...place, spoolDir }), (t) => expectStored(t, range(1, 30)));
      expect(readdirSync(spoolDir)).toEqual([]);
    }
  });
});

onDatabases(['postgres', 'mariadb'], 'the spool', (name) => {
  const place = usePlace(name);

  test('holds more than the queue could while the connection is cut, and empties when it returns', async () => {
    const proxy = await startProxy(place.db.url);
    await withApp(
      place.db,
      setupOf(place, { limits: { queuedEntries: 5 } }, { url: proxy.url }),
      async (t) => {
        proxy.refuse();
        await call(t, range(1, 40));
        await eventually(() => expect(spooled(place)).toBe(40));
        await call(t, [41]);
        await eventually(() => expect(spooled(place)).toBe(41));
        await eventually(async () => expect(await counts(t)).toEqual({ queued: 41, lost: 0 }));
        proxy.restore();
        await eventually(() => expect(files(place)).toEqual([]));
        await expectStored(t, range(1, 41));
      },
    ).finally(proxy.close);
  });

  test('takes entries that are on their way to a database that hangs', async () => {
    const proxy = await startProxy(place.db.url);
    await withApp(place.db, setupOf(place, {}, { url: proxy.url }), async (t) => {
      proxy.hang();
      await call(t, [1, 2]);
      await eventually(() => expect(spooled(place)).toBe(2));
      proxy.restore();
      proxy.cut();
      await expectStored(t, [1, 2]);
    }).finally(proxy.close);
  });

  test('is stored once by three instances that start together', async () => {
    await leaveInSpool(place, range(1, 1100));
    const setup = setupOf(place, {}, { synchronize: false });
    const apps = await Promise.all([1, 2, 3].map(() => startApp(place.db, setup)));
    try {
      await Promise.all(apps.map((t) => expectStored(t, range(1, 1100))));
    } finally {
      for (const t of apps) await t.close();
    }
    expect(files(place)).toEqual([]);
  });
});

describe('the spool', () => {
  const place = usePlace('sqlite');
  const restarted = (test: (t: TestApp) => Promise<unknown>, audit?: AuditOptions) =>
    withApp(place.db, setupOf(place, audit), test);

  test('of a killed process is picked up by an instance that is running', () =>
    restarted(async (t) => {
      const script = startScript(new URL('./spool.script.ts', import.meta.url), [
        JSON.stringify(place.db),
        place.spoolDir,
      ]);
      try {
        await eventually(() => expect(spooled(place)).toBe(700), 40_000);
      } finally {
        script.child.kill('SIGKILL');
      }
      await script.ended;
      await withConnection(place.db.options, (plain) => plain.query('DROP TRIGGER refuse'));
      await eventually(() => expect(files(place)).toEqual([]));
      await expectStored(t, range(1, 700));
    }));

  test('lets flush() resolve while the database is down, and takes an entry made after the shutdown', async () => {
    const t = await startApp(place.db, setupOf(place));
    const accept = await refuseEntries(place.db);
    await call(t, [1, 2]);
    await t.audit.flush();
    expect(spooled(place)).toBe(2);
    await accept();
    await t.close();
    await call(t, [3]);
    await eventually(() => expect(spooled(place)).toBe(1));
    await restarted((again) => expectStored(again, [1, 2, 3]));
  });

  test('stays within its limit, also after a restart, and counts what does not fit', async () => {
    const limits = { spoolBytes: 8192, queuedEntries: 2 };
    const accept = (await restarted(
      async (t) => {
        const accept = await refuseEntries(place.db);
        for (const n of [1, 2]) {
          await call(t, [n]);
          await eventually(() => expect(files(place)).toHaveLength(n));
        }
        return accept;
      },
      { limits },
    )) as () => Promise<unknown>;
    await restarted(
      async (t) => {
        await call(t, [3, 4]);
        await eventually(() => expect(t.logs).toContainEqual(expect.stringContaining('limits.spoolBytes')));
        await call(t, [5]);
        expect(await counts(t)).toEqual({ queued: 4, lost: 1 });
        expect(spooled(place)).toBe(2);
        await accept();
        await expectStored(t, [1, 2, 3, 4], { queued: 0, lost: 1 });

        // Once there is room, it takes more than the queue could again.
        const acceptAgain = await refuseEntries(place.db);
        await call(t, [6, 7, 8]);
        await acceptAgain();
        await expectStored(t, [1, 2, 3, 4, 6, 7, 8], { queued: 0, lost: 1 });
      },
      { limits },
    );
  });

  test('keeps apart the entries of databases that share it, even if one is a copy of the other', async () => {
    const other = { ...place, db: await createDatabase('sqlite') };
    await restarted(async () => undefined);
    cpSync(place.db.database, other.db.database);
    await leaveInSpool(place, [1, 2]);
    await leaveInSpool(other, [3]);
    await withApp(other.db, setupOf(other), (t) => expectStored(t, [3]));
    await restarted((t) => expectStored(t, [1, 2]));
    await other.db.drop();
  });

  test('sets aside an entry that the database refuses, and stores it when its file is renamed back', async () => {
    await restarted(async (t) => {
      const accept = await refuseEntries(place.db, "NEW.description = '2'");
      await call(t, [1, 2, 3]);
      await expectStored(t, [1, 3], { queued: 0, lost: 1 });
      expect(t.logs).toContainEqual(expect.stringContaining(`set aside in ${files(place)[0]}`));
      await accept();
    });
    await restarted(async (t) =>
      expect(t.logs).toContainEqual(expect.stringContaining('files that were set aside')),
    );
    renameSync(files(place)[0]!, files(place)[0]!.replace('.rejected', ''));
    await restarted((t) => expectStored(t, [1, 3, 2]));
  });

  test('stops the start-up if it cannot be made', async () => {
    writeFileSync(place.spoolDir, '');
    await expect(startApp(place.db, setupOf(place))).rejects.toThrow('"spoolDir" cannot be used');
  });

  test('reads version 1 of its format', async () => {
    const audit = { chain: {} };
    await leaveInSpool(place, [1], audit);
    const [path] = files(place) as [string];
    const golden = readFileSync(new URL('../../fixtures/format-1/spool.jsonl', import.meta.url), 'utf8');
    writeFileSync(path, golden.replace('0000000000000000', JSON.parse(lines(path)[0]!).trail));
    await restarted((t) => expectStored(t, [7]), audit);
  });

  test('never stores an entry without a key in a chain that has one', async () => {
    await leaveInSpool(place, [1], { chain: {} });
    await restarted((t) => expectStored(t, [], { queued: 0, lost: 1 }));
    expect(files(place)).toEqual([expect.stringMatching(/\.rejected$/)]);
  });
});

describe('a spool file', () => {
  const place = {} as Place;
  let name: string;
  let text: string;
  let base: Place;
  let copy: Buffer;
  beforeAll(async () => {
    const db = await createDatabase('sqlite');
    base = { db, spoolDir: `${db.database}-spool` };
    await leaveInSpool(base, [1, 2, 3]);
    [name] = readdirSync(base.spoolDir) as [string];
    text = readFileSync(join(base.spoolDir, name), 'utf8');
    copy = readFileSync(db.database);
  });
  afterAll(() => base.db.drop());
  let made = 0;
  beforeEach(() => {
    writeFileSync(base.db.database, copy);
    Object.assign(place, { db: base.db, spoolDir: `${base.spoolDir}-${++made}` });
    cpSync(base.spoolDir, place.spoolDir, { recursive: true });
  });

  test.each<[string, (text: string) => string, number[], string]>([
    ['torn', (all) => all.slice(0, -40), [1, 2], 'torn or damaged'],
    ['cut at the end of a line', (all) => all.replace(/.*\n$/, ''), [1, 2], 'cut short'],
    ['empty', () => '', [], 'first line is damaged'],
    ['edited', (all) => all.replace('"description":"2"', '"description":"9"'), [1, 3], 'does not verify'],
    ['given no time', (all) => all.replace(/"createdAt":"\d+/, '"createdAt":"x'), [2, 3], 'torn or damaged'],
    ['given a wrong type', (all) => all.replace('"batchId":null', '"batchId":{}'), [2, 3], 'torn or damaged'],
  ])('that is %s gives up only the damaged entries, and is set aside', async (_, damage, kept, reason) => {
    const path = join(place.spoolDir, name);
    writeFileSync(path, damage(text));
    await withApp(place.db, setupOf(place), async (t) => {
      await expectStored(t, kept, { queued: 0, lost: 3 - kept.length });
      expect(t.logs).toContainEqual(
        expect.stringContaining(`${reason}. The spool file is set aside as ${path}.rejected`),
      );
    });
    expect(readFileSync(`${path}.rejected`, 'utf8')).toBe(damage(text));
  });

  test.each<[string, (text: string) => string, string]>([
    ['a newer release', (all) => all.replace('"version":1', '"version":2'), 'Upgrade nestjs-audit-chain'],
    ['a process with another key', (all) => all.replaceAll('"keyId":"k1"', '"keyId":"k2"'), 'Add that key'],
  ])('of %s is left for one that can read it, and holds nothing up', async (_, change, advice) => {
    writeFileSync(join(place.spoolDir, name), change(text));
    await withApp(place.db, setupOf(place), async (t) => {
      await call(t, [4]);
      await expectStored(t, [4], { queued: 3, lost: 0 });
      expect(t.logs).toContainEqual(expect.stringContaining(advice));
    });
    expect(readdirSync(place.spoolDir)).toEqual([name]);
  });

  test('that a process died writing is picked up, but not while it could still be writing', async () => {
    const temporary = join(place.spoolDir, '.4242-0123456789abcdef.tmp');
    renameSync(join(place.spoolDir, name), temporary);
    utimesSync(temporary, new Date(), new Date());
    await withApp(place.db, setupOf(place), (t) => expectStored(t, []));
    utimesSync(temporary, 0, 0);
    await withApp(place.db, setupOf(place), (t) => expectStored(t, [1, 2, 3]));
    expect(files(place)).toEqual([]);
  });
});
