import fc from 'fast-check';
import { AuditLifecycleService, generateCheckpointKeys } from 'nestjs-audit-chain';
import type { ChainKey } from 'nestjs-audit-chain';
import { startApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import type { TestDatabase } from '../support/databases.js';
import { Item, Member, Visit, moment, stored, withDatabase } from './fixtures.js';

const SEED = Number(process.env.AUDIT_TEST_SEED ?? 4);
const RUNS = Number(process.env.AUDIT_TEST_RUNS ?? 0);
const { signerKey } = generateCheckpointKeys('example.com/audit');

const person = fc.integer({ min: 1, max: 3 });
const step = <T extends object>(weight: number, fields: { [K in keyof T]: fc.Arbitrary<T[K]> }) => ({
  weight,
  arbitrary: fc.record(fields) as fc.Arbitrary<T>,
});
const named = <const T extends string>(name: T) => fc.constant(name);

const steps = fc.oneof(
  step(10, {
    do: named('write'),
    what: fc.constantFrom('member', 'item', 'visit', 'event', 'rollback'),
    id: person,
    by: person,
  }),
  step(3, {
    do: named('erase'),
    id: person,
    as: fc.constantFrom('record', 'actor', 'both'),
    allValues: fc.boolean(),
  }),
  step(1, { do: named('anonymize'), id: person }),
  step(3, {
    do: named('prune'),
    back: fc.nat(8),
    type: fc.constantFrom(undefined, 'Item', 'Member', 'Visit'),
    includeChained: fc.constantFrom(true, true, false),
  }),
  step(2, { do: named('checkpoint') }),
  step(1, { do: named('restart'), rotate: fc.boolean(), sealsAtOnce: fc.boolean() }),
);
type Step = typeof steps extends fc.Arbitrary<infer T> ? T : never;

/** An application, and what an observer outside its database has noted. */
class World {
  private t!: TestApp;
  private readonly checkpoints: string[] = [];
  private readonly moments: Date[] = [];
  /** The addresses that have been written to each member, and those that must be gone. */
  private readonly emails = new Map<number, string[]>();
  private readonly gone: string[] = [];
  private serial = 0;

  constructor(
    private readonly db: TestDatabase,
    private readonly keys: ChainKey[],
  ) {}

  async start(sealsAtOnce: boolean) {
    this.t = await startApp(this.db, {
      entities: [Item, Visit, Member],
      typeorm: { poolSize: 4, synchronize: !this.t },
      audit: {
        chain: {
          keys: [...this.keys],
          checkpoints: { signerKey },
          sealIntervalMs: sealsAtOnce ? 1 : 3_600_000,
        },
      },
    });
  }

  stop() {
    return this.t.close();
  }

  async take(next: Step) {
    const { t } = this;
    const lifecycle = t.app.get(AuditLifecycleService);
    if (next.do === 'write') {
      const { by, id, what } = next;
      await t.audit.run({ userId: by, ipAddress: `192.0.2.${by}`, context: { by } }, () =>
        this.write(what, id),
      );
      this.moments.push(await moment());
    } else if (next.do === 'erase') {
      const record = next.as === 'actor' ? {} : { entity: Member, id: next.id };
      const userId = next.as === 'record' ? undefined : next.id;
      await this.watched(
        lifecycle.erase({ ...record, userId, allValues: next.allValues, reason: 'request' }),
      );
      if (userId) expect(await stored(t)).not.toContain(`192.0.2.${userId}`);
      // The live row keeps its address, and the next change records that again.
      if (next.as !== 'actor') await this.expectGone(next.id, -1);
    } else if (next.do === 'anonymize') {
      await this.watched(lifecycle.anonymize(Member, next.id));
      await this.expectGone(next.id, Infinity);
    } else if (next.do === 'prune') {
      const { type, includeChained } = next;
      const before = this.moments.at(-1 - next.back) ?? new Date(0);
      const ordinary = async () => (await t.entries()).filter(({ kind }) => kind !== 'system');
      const all = await ordinary();
      const kept = all.filter(
        (entry) =>
          entry.createdAt >= before ||
          (type && entry.entityType !== type) ||
          (entry.chained && !includeChained),
      );
      const result = await this.watched(lifecycle.prune({ before, type, includeChained }));
      expect(result).toEqual({
        deleted: all.length - kept.length,
        heldBack: 0,
        held: 0,
        refused: 0,
        errors: [],
      });
      expect((await ordinary()).map(({ id }) => id)).toEqual(kept.map(({ id }) => id));
    } else if (next.do === 'checkpoint') {
      this.checkpoints.push(await t.chain.checkpoint());
    } else {
      await this.verify();
      await this.stop();
      if (next.rotate)
        this.keys.unshift({ id: `k${++this.serial}`, secret: `a secret of the test, number ${this.serial}` });
      await this.start(next.sealsAtOnce);
    }
  }

  async verify() {
    const { chain } = this.t;
    const whole = await chain.verifyChain({ checkpoint: this.checkpoints });
    expect(whole).toMatchObject({ errors: [], waiting: 0 });
    expect(whole.checked + whole.pruned).toBe(whole.head!.sequence);
    expect((await chain.verifyChain({ type: Member })).errors).toEqual([]);
    for (const since of this.checkpoints) expect((await chain.verifyChain({ since })).errors).toEqual([]);
    const text = await stored(this.t);
    expect(this.gone.filter((email) => text.includes(email))).toEqual([]);
    expect(this.t.logs.filter((line) => line.startsWith('error'))).toEqual([]);
  }

  /** Verifies over and over while the work goes on. */
  private async watched<T>(work: Promise<T>): Promise<T> {
    let isDone = false;
    const done = work.finally(() => (isDone = true));
    const watch = async () => {
      while (!isDone)
        expect(
          (await this.t.chain.verifyChain({ checkpoint: this.checkpoints, seal: false })).errors,
        ).toEqual([]);
    };
    const [result] = await Promise.all([done, watch()]);
    expect((await this.t.chain.verifyChain({ checkpoint: this.checkpoints })).errors).toEqual([]);
    return result;
  }

  private async expectGone(id: number, forGoodUpTo: number) {
    const emails = this.emails.get(id) ?? [];
    const text = await stored(this.t);
    expect(emails.filter((email) => text.includes(email))).toEqual([]);
    this.gone.push(...emails.slice(0, forGoodUpTo));
  }

  private async write(what: string, id: number) {
    const { manager, audit } = this.t;
    const serial = ++this.serial;
    if (what === 'item') await manager.insert(Item, [{ id: serial }, { id: -serial }]);
    if (what === 'visit') await manager.insert(Visit, { id: serial, guest: 'someone' });
    if (what === 'event') await audit.record({ type: Member, id }, 'called', { meta: { serial } });
    if (what === 'member') {
      const email = `m${serial}@example.com`;
      this.emails.set(id, [...(this.emails.get(id) ?? []), email]);
      await manager.save(Member, { id, email });
    }
    if (what === 'rollback') {
      const failing = manager.transaction((inside) =>
        inside.insert(Item, { id: serial }).then(() => Promise.reject(new Error('undone'))),
      );
      await expect(failing).rejects.toThrow('undone');
    }
  }
}

test.each(DATABASES)(
  'any mix of writes, erasures, prunes, key rotations and restarts verifies on %s',
  (name) =>
    fc.assert(
      fc.asyncProperty(fc.boolean(), fc.array(steps, { minLength: 40, maxLength: 60 }), (keyed, script) =>
        withDatabase(name, async (db) => {
          const world = new World(
            db,
            keyed ? [{ id: 'k0', secret: 'the secret that the chain starts with' }] : [],
          );
          await world.start(false);
          try {
            for (const next of script) await world.take(next);
            await world.verify();
          } finally {
            await world.stop();
          }
        }),
      ),
      { seed: SEED + name.length, numRuns: RUNS || (name === 'sqlite' ? 8 : 2), endOnFailure: true },
    ),
  600_000,
);
