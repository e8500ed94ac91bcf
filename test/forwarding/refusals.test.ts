import { AuditDoctor, webhookSink } from 'nestjs-audit-chain';
import type { ForwardedEntry } from 'nestjs-audit-chain';
import { eventually, withApp, type TestApp } from '../support/app.js';
import { DATABASES, createDatabase } from '../support/databases.js';
import {
  Invoice,
  SECRET,
  down,
  forwardingTo,
  ids,
  memorySink,
  sinkHealth,
  startReceiver,
} from './fixtures.js';

const keys = (entries: readonly ForwardedEntry[]) => entries.map(({ entityId }) => entityId);
const caughtUp = (t: TestApp) =>
  eventually(async () => expect(await sinkHealth(t)).toMatchObject([{ behind: 0, error: null }]), 40_000);
async function insert(t: TestApp, rows: object[]) {
  await t.manager.insert(Invoice, rows);
  await t.chain.seal();
}

// Each waits out several seconds of back-off, so they wait together.
describe('an entry that a receiver always refuses', () => {
  test.concurrent.each(DATABASES)(
    'is left behind, and reported after a restart too, on %s',
    async (name) => {
      const db = await createDatabase(name);
      const sink = memorySink();
      sink.before = (entries) => keys(entries).includes('2') && down();
      await withApp(db, forwardingTo([sink]), async (t) => {
        await insert(t, ids(1, 5));
        await caughtUp(t);
      });
      expect([...new Set(keys(sink.got))]).toEqual(['1', '3', '4', '5']);
      await withApp(db, forwardingTo([sink]), async (t) => {
        const [{ id }] = (await t.query.history(Invoice, 2)) as [ForwardedEntry];
        expect(await sinkHealth(t)).toMatchObject([{ behind: 0, refused: { count: 1, ids: [id] } }]);
        expect(await t.app.get(AuditDoctor).check()).toContainEqual(
          expect.objectContaining({ code: 'sink_refused' }),
        );
      });
      await db.drop();
    },
    60_000,
  );

  test.concurrent(
    'reaches a webhook without its values if those were the cause',
    async () => {
      const got: ForwardedEntry[] = [];
      const receiver = await startReceiver((_, body, response) => {
        if (body.length > 5000) response.statusCode = 413;
        else got.push(...JSON.parse(String(body)).entries);
        response.end();
      });
      await withApp(
        'sqlite',
        forwardingTo([webhookSink({ url: receiver.url, secret: SECRET })]),
        async (t) => {
          await insert(t, [{ id: 1, note: 'x'.repeat(9000) }, ...ids(2, 3)]);
          await caughtUp(t);
        },
      );
      await receiver.close();
      expect(keys(got)).toEqual(['2', '1', '3']);
      expect(got[1]).toMatchObject({ truncated: true, newValues: null, sequence: 1 });
    },
    60_000,
  );

  test.concurrent.each<[string, 'skip' | 'wait', (entries: ForwardedEntry[]) => boolean]>([
    ['the receiver refuses all', 'skip', () => true],
    ["onRefused is 'wait'", 'wait', (entries) => keys(entries).includes('1')],
  ])(
    'is not given up while %s',
    async (_, onRefused, refuses) => {
      const sink = memorySink({ onRefused });
      sink.before = (entries) => refuses(entries) && down();
      await withApp('sqlite', forwardingTo([sink]), async (t) => {
        await insert(t, ids(1, 3));
        await eventually(() => expect(sink.attempts).toBeGreaterThanOrEqual(7), 40_000);
        expect(await sinkHealth(t)).toEqual([
          { name: 'memory', behind: 3, lagMs: expect.any(Number), error: 'the sink is down' },
        ]);
        sink.before = undefined;
      });
      expect(sink.got.map(({ newValues }) => newValues?.id)).toEqual([1, 2, 3]);
    },
    60_000,
  );

  test.concurrent(
    'is not mistaken for one that waited for an outage to end',
    async () => {
      const sink = memorySink();
      sink.before = () => sink.attempts <= 6 && down();
      await withApp('sqlite', forwardingTo([sink]), async (t) => {
        await insert(t, ids(1, 3));
        await caughtUp(t);
        expect((await sinkHealth(t))[0]).not.toHaveProperty('refused');
      });
      expect(sink.got.slice(-3).map(({ newValues }) => newValues?.id)).toEqual([1, 2, 3]);
    },
    60_000,
  );
});
