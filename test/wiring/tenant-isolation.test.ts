import { text } from 'node:stream/consumers';
import {
  AuditInputError,
  AuditRegistry,
  AuditRestoreError,
  generateCheckpointKeys,
} from 'nestjs-audit-chain';
import type { AttachedTrail } from 'nestjs-audit-chain';
import { AuditViewerModule } from 'nestjs-audit-chain/viewer';
import { DataSource } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { DATABASES, createDatabase } from '../support/databases.js';
import type { DatabaseName } from '../support/databases.js';
import { Client, Label, MODES, Member, createSchema, inSchema } from '../support/tenants.js';

const TENANTS = ['north', 'south'] as const;
type Tenant = (typeof TENANTS)[number];
const SEED = Number(process.env.AUDIT_TEST_SEED ?? 1);
const ROUNDS = 2;
const IDS = [1, 2, 3];

function seeded(seed: number) {
  const next = () => (seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32;
  return <T>(items: readonly T[]): T => items[Math.floor(next() * items.length)]!;
}

interface Layout {
  entity: typeof Client;
  trailOf(tenant: Tenant): AttachedTrail;
  /** Runs `work` where the tenant's rows are. */
  inside<T>(tenant: Tenant, work: (manager: EntityManager) => Promise<T>): Promise<T>;
  /** What marks a row as the tenant's. */
  mark?(tenant: Tenant): object;
  close?(): Promise<void>;
}

const ownTrail = ({ app, dataSource }: TestApp) => app.get(AuditRegistry).of(dataSource)!;

const LAYOUTS: Record<string, (t: TestApp, name: DatabaseName) => Promise<Layout>> = {
  column: async (t) => ({
    entity: Member,
    trailOf: () => ownTrail(t),
    inside: (_, work) => work(t.manager),
    mark: (organisation) => ({ organisation }),
  }),
  async schema(t) {
    for (const tenant of TENANTS) await createSchema(t.dataSource, tenant);
    return {
      entity: Client,
      trailOf: () => ownTrail(t),
      inside: (tenant, work) => inSchema(t.dataSource, tenant, work),
    };
  },
  async database(t, name) {
    const dbs = [await createDatabase(name), await createDatabase(name)];
    const trails = new Map<Tenant, AttachedTrail>();
    for (const [at, tenantId] of TENANTS.entries()) {
      const dataSource = await new DataSource({
        ...dbs[at]!.options,
        entities: [Client],
        synchronize: true,
      }).initialize();
      trails.set(tenantId, await t.app.get(AuditRegistry).attach(dataSource, { tenantId }));
    }
    return {
      entity: Client,
      trailOf: (tenant) => trails.get(tenant)!,
      inside: (tenant, work) => work(trails.get(tenant)!.dataSource.manager),
      async close() {
        for (const { dataSource } of trails.values()) await dataSource.destroy();
        for (const db of dbs) await db.drop();
      },
    };
  },
};

const cases = DATABASES.flatMap((name) =>
  Object.keys(LAYOUTS)
    .filter((layout) => layout !== 'schema' || name === 'postgres')
    .flatMap((layout) => MODES.map((capture) => [layout, name, capture] as const)),
);

// Every value of a tenant holds its name and "#", so any leak shows in the text of an answer.
test.each(cases)(
  "no call or route for one tenant reads or changes another's data: by %s on %s, captured by %s",
  async (kind, name, capture) => {
    let layout: Layout;
    type Request = { headers: { tenant: Tenant } };
    const viewer = AuditViewerModule.register<Request>({
      authorize: ({ headers }) => ({ tenantId: headers.tenant }),
      trail: ({ headers }) => layout.trailOf(headers.tenant),
    });
    const { signerKey } = generateCheckpointKeys('tenants');
    const audit = {
      capture,
      chain: { checkpoints: { signerKey } },
      ...(kind === 'schema' && { schema: 'public' }),
    };
    await withApp(
      name,
      { entities: [Client, Member, Label], audit, imports: [viewer], http: 'express' },
      async (t) => {
        layout = await LAYOUTS[kind]!(t, name);
        const { entity, inside, trailOf, mark } = layout;
        const pick = seeded(SEED + cases.findIndex((each) => each.join() === [kind, name, capture].join()));
        let serial = 0;
        const rowsOf = (tenant: Tenant) =>
          inside(tenant, (manager) => manager.find(entity, { where: mark?.(tenant), order: { id: 'ASC' } }));
        const holdings = async (tenantId: Tenant) => ({
          rows: await rowsOf(tenantId),
          entries: (await trailOf(tenantId).query.find({ tenantId, limit: 1000 })).items.map(
            ({ sequence, hash, prevHash, ...rest }) => rest,
          ),
        });

        /** With a column, ids collide in time: a row is taken over, or made again, by the other tenant. */
        const write = (tenant: Tenant, id: number) => {
          const value = () => `${tenant}#${++serial}`;
          const scope = pick([{}, { tenantId: tenant, userId: 7, userAgent: value() }]);
          return t.audit.run(scope, () =>
            inside(tenant, async (manager) => {
              const isOwn = await manager.existsBy(entity, { id, ...mark?.(tenant) });
              if (isOwn)
                return pick([true, false, false])
                  ? manager.delete(entity, id)
                  : manager.update(entity, id, { tier: value() });
              const isTaken = await manager.existsBy(entity, { id });
              const row = { id, name: value(), tier: value(), ...mark?.(tenant) };
              // The one who moves a row shows in the entries of both tenants.
              return isTaken
                ? t.audit.run({ userAgent: null }, () => manager.update(entity, id, row))
                : manager.insert(entity, row);
            }),
          );
        };

        const callsFor = (
          tenantId: Tenant,
          id: number,
          entryId: string,
        ): Record<string, () => Promise<unknown>> => {
          const { query, lifecycle } = trailOf(tenantId);
          const own = { tenantId };
          const all = async (items: AsyncIterable<unknown>) => {
            const found = [];
            for await (const item of items) found.push(item);
            return found;
          };
          const route = (path: string) => async () => {
            const response = await fetch(`${t.url}/audit/api/${path}`, { headers: { tenant: tenantId } });
            expect([path, response.status < 500]).toEqual([path, true]);
            return response.text();
          };
          const record = `entityType=${entity.name}&entityId=${id}`;
          const routes = [
            ...[
              'entries',
              `entries?${record}`,
              `entries?${record}&children=true`,
              `entries(${entryId})`,
              "entries?$filter=tenantId ne 'x'",
            ],
            ...TENANTS.map((other) => `entries?tenantId=${other}`),
            ...[
              'stats',
              'types',
              `activity?edges=2000-01-01T00:00:00Z,2100-01-01T00:00:00Z`,
              `check?id=${entryId}`,
              'status',
              'verify',
              `snapshot?${record}`,
              `snapshot?${record}&entry=${entryId}`,
              `receipt?id=${entryId}`,
            ],
            ...['csv', 'jsonl', 'receipts', 'report'].map((format) => `export?format=${format}`),
          ];
          return {
            ...Object.fromEntries(routes.map((path) => [path, route(path)])),
            history: () => query.history(entity, id, { ...own, children: pick([true, false]) }),
            stateAt: () => query.stateAt(entity, id, pick([undefined, entryId]), own),
            asOf: () => all(query.asOf(entity, new Date(), own)),
            stats: () => query.stats(own),
            receipts: () => text(query.export(own, { format: 'receipts' })),
            report: () => text(query.report(own)),
            drift: () => all(query.streamDrift(undefined, own)),
            exportSubject: () => lifecycle.exportSubject({ entity, id, userId: 7, ...own }),
            restore: async () =>
              query.restore(entity, id, pick([entryId, ...(await query.history(entity, id, own))]), own),
            erase: () => lifecycle.erase({ entity, id, userId: 7, reason: `${tenantId}#erase`, ...own }),
            anonymize: () => lifecycle.anonymize(entity, pick(IDS), own),
            prune: () => lifecycle.prune({ before: new Date(), includeChained: true, ...own }),
            baseline: () => query.baseline(entity, { all: true, ...own }),
          };
        };

        try {
          for (let round = 0; round < ROUNDS; round++) {
            for (let step = 0; step < 14; step++) await write(pick(TENANTS), pick(IDS));
            const [tenant, other] = round % 2 ? TENANTS : [TENANTS[1], TENANTS[0]];
            for (const row of await rowsOf(tenant)) {
              const snapshot = await trailOf(tenant).query.snapshot(entity, row.id, undefined, {
                tenantId: tenant,
              });
              expect(snapshot).toMatchObject({ tier: row.tier });
            }
            expect(await trailOf(tenant).query.findDrift(entity, { tenantId: tenant })).toEqual([]);
            const before = await holdings(other);
            const theirs = before.entries.filter(({ kind: each }) => each === 'change');
            const { id: entryId, entityId } = pick(theirs);
            let answers = '';
            for (const [call, make] of Object.entries(callsFor(tenant, Number(entityId), entryId))) {
              const answer = await make().catch((error: unknown) => {
                if (error instanceof AuditInputError || error instanceof AuditRestoreError)
                  return error.message;
                throw error;
              });
              const shown = JSON.stringify(answer);
              answers += shown;
              expect([call, shown.includes(`${other}#`)]).toEqual([call, false]);
            }
            expect(answers).toContain(`${tenant}#`);
            expect(await holdings(other)).toEqual(before);
            expect(JSON.stringify(await holdings(tenant))).not.toContain(`${other}#`);
            expect(await trailOf(tenant).chain.verifyChain()).toMatchObject({ valid: true });
          }
        } finally {
          await layout.close?.();
        }
      },
    );
  },
  60_000,
);
