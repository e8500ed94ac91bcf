import { AuditLifecycleService, AuditRegistry } from 'nestjs-audit-chain';
import { DataSource } from 'typeorm';
import type { DataSourceOptions } from 'typeorm';
import { useApp, withApp } from '../support/app.js';
import { onDatabases, withConnection } from '../support/databases.js';
import { Client, MODES, createSchema, inSchema } from '../support/tenants.js';

const client = (id: number, name: string) => ({ id, name, tier: 'basic' });

for (const capture of MODES) {
  onDatabases(['postgres'], `a schema for each tenant, captured by ${capture},`, (name) => {
    const t = useApp(name, { entities: [Client], audit: { capture, schema: 'public' } });
    const told = async () =>
      (await t.take())
        .filter(({ kind }) => kind === 'change')
        .map(({ tenantId, event, meta }) => [tenantId, event, meta?.tenantSchema]);
    const rowIn = async (schema: string, id: number) =>
      (await t.dataSource.query(`SELECT name, tier FROM "${schema}".clients WHERE id = ${id}`))[0];
    beforeAll(async () => {
      for (const schema of ['north', 'South.2']) await createSchema(t.dataSource, schema);
    });
    beforeEach(() => t.take());

    test('makes two records of equal ids, with no tenant in scope', async () => {
      for (const schema of ['north', 'South.2'])
        await inSchema(t.dataSource, schema, (manager) => manager.insert(Client, client(1, schema)));
      await inSchema(t.dataSource, 'north', (manager) => manager.update(Client, 1, { tier: 'plus' }));
      await t.manager.insert(Client, client(1, 'usual'));
      expect(await told()).toEqual([
        ['north', 'created', 'north'],
        ['South.2', 'created', 'South.2'],
        ['north', 'updated', 'north'],
        [null, 'created', undefined],
      ]);
      expect(await inSchema(t.dataSource, 'north', () => t.query.history(Client, 1))).toHaveLength(2);
      expect(await inSchema(t.dataSource, 'South.2', () => t.query.snapshot(Client, 1))).toEqual(
        client(1, 'South.2'),
      );
      expect(await t.query.snapshot(Client, 1)).toEqual(client(1, 'usual'));
      for (const tenantId of [undefined, 'north', 'South.2'])
        expect(await t.query.findDrift(Client, { tenantId })).toEqual([]);

      const [created] = await t.query.history(Client, 1, { tenantId: 'north' });
      await expect(t.query.restore(Client, 1, new Date())).rejects.toThrow(/"tenantId"/);
      await inSchema(t.dataSource, 'South.2', async (manager) => {
        await t.query.restore(Client, 1, created!, { tenantId: 'north' });
        expect(await manager.findOneBy(Client, { id: 1 })).toMatchObject({ name: 'South.2' });
      });
      expect(await rowIn('north', 1)).toEqual({ name: 'north', tier: 'basic' });
      expect(await told()).toEqual([['north', 'updated', 'north']]);
    });

    test("finds a tenant's schema from its entries, and flags a job's change there", async () => {
      await createSchema(t.dataSource, 't_acme');
      const acme = { tenantId: 'acme' };
      await t.audit.run(acme, () =>
        inSchema(t.dataSource, 't_acme', (manager) => manager.insert(Client, client(1, 'acme'))),
      );
      await inSchema(t.dataSource, 't_acme', (manager) => manager.update(Client, 1, { name: 'renamed' }));
      expect(await t.query.stateAt(Client, 1, undefined, acme)).toMatchObject({ gaps: ['name'] });
      expect(await t.query.findDrift(Client, acme)).toEqual([]);
      expect(await t.app.get(AuditLifecycleService).anonymize(Client, 1, acme)).toMatchObject({
        anonymized: true,
        erased: 2,
      });
      expect((await rowIn('t_acme', 1)).name).not.toBe('renamed');
      expect(await rowIn('public', 1)).toMatchObject({ name: 'usual' });
    });

    test("goes through all tenants' schemas for drift and baselines, if none is chosen", async () => {
      await t.audit.withoutAudit(async () => {
        for (const schema of ['north', 't_acme'])
          await inSchema(t.dataSource, schema, (manager) => manager.insert(Client, client(2, schema)));
      });
      expect(await t.query.findDrift()).toMatchObject([
        { entityId: '2', kind: 'added', tenantSchema: 'north' },
        { entityId: '2', kind: 'added', tenantSchema: 't_acme' },
      ]);
      await t.audit.run({ tenantId: 'other' }, () => t.query.baseline(Client));
      expect(await told()).toEqual([
        ['north', 'baseline', 'north'],
        ['acme', 'baseline', 't_acme'],
      ]);
    });

    test('records in a schema that another program has just made, or that is not committed yet', async () => {
      await withConnection(t.db.options, (other) => createSchema(other, 'east'));
      await inSchema(t.dataSource, 'east', (manager) => manager.insert(Client, client(1, 'east')));
      await t.dataSource.transaction(async (manager) => {
        await createSchema(manager, 'west');
        await manager.query("SELECT set_config('search_path', $1, true)", ['west']);
        await manager.insert(Client, client(1, 'west'));
        await manager.clear(Client);
      });
      expect(await told()).toEqual([
        ['east', 'created', 'east'],
        ['west', 'created', 'west'],
        ['west', 'deleted', 'west'],
      ]);
    });

    test('lets an option say whose a schema is', () => {
      const schemaTenant = (schema: string) => (schema.startsWith('t_') ? schema.slice(2) : null);
      return withApp(
        name,
        { entities: [Client], audit: { capture, schema: 'public', schemaTenant } },
        async (own) => {
          await createSchema(own.dataSource, 't_acme');
          await own.audit.run({ tenantId: 'other' }, () =>
            inSchema(own.dataSource, 't_acme', (manager) => manager.insert(Client, client(1, 'a'))),
          );
          expect(await own.take()).toMatchObject([{ tenantId: 'acme' }]);
        },
      );
    });

    test('leaves the entries of an application with one schema as they are', () =>
      withApp(
        name,
        { entities: [Client], typeorm: { synchronize: false }, audit: { enabled: false } },
        async ({ db, dataSource }) => {
          await dataSource.query('CREATE SCHEMA app');
          await withApp(
            db,
            { entities: [Client], typeorm: { schema: 'app' }, audit: { capture, schema: 'audit' } },
            async (own) => {
              await own.manager.insert(Client, client(1, 'a'));
              expect(await own.take()).toMatchObject([{ tenantId: null, meta: null }]);
            },
          );
        },
      ));

    test('keeps data sources apart that have a schema each and share the trail', async () => {
      const trails = [];
      for (const schema of ['one', 'two']) {
        await createSchema(t.dataSource, schema);
        const options = {
          ...t.db.options,
          schema,
          entities: [Client],
          synchronize: true,
        } as DataSourceOptions;
        const dataSource = await new DataSource(options).initialize();
        trails.push(await t.app.get(AuditRegistry).attach(dataSource));
        await dataSource.manager.insert(Client, client(5, schema));
      }
      const [one, two] = trails;
      try {
        expect(await told()).toEqual([
          ['one', 'created', 'one'],
          ['two', 'created', 'two'],
        ]);
        expect(await one!.query.history(Client, 5)).toHaveLength(1);
        expect(await two!.query.findDrift(Client)).toEqual([]);
        await expect(one!.query.restore(Client, 5, new Date(), { tenantId: 'two' })).rejects.toThrow(
          /cannot reach/,
        );
        expect(await one!.lifecycle.erase({ entity: Client, id: 5, reason: 'Ticket' })).toMatchObject({
          erased: 1,
        });
        expect(await two!.query.snapshot(Client, 5)).toEqual(client(5, 'two'));
      } finally {
        for (const { dataSource } of trails) await dataSource.destroy();
      }
    });

    test("gives an attached data source's tenant to its own schema alone", async () => {
      const trails = [];
      for (const schema of ['s1', 's2']) {
        await createSchema(t.dataSource, schema);
        const options = {
          ...t.db.options,
          schema,
          entities: [Client],
          synchronize: true,
        } as DataSourceOptions;
        const dataSource = await new DataSource(options).initialize();
        trails.push(await t.app.get(AuditRegistry).attach(dataSource, { tenantId: `of ${schema}` }));
      }
      try {
        await trails[1]!.dataSource.manager.insert(Client, client(1, 'second'));
        expect(await trails[0]!.query.snapshot(Client, 1)).toBeNull();
        expect(await told()).toEqual([['of s2', 'created', 's2']]);
        expect(await t.query.snapshot(Client, 1, undefined, { tenantId: 'of s2' })).toEqual(
          client(1, 'second'),
        );
      } finally {
        for (const { dataSource } of trails) await dataSource.destroy();
      }
    });

    if (capture === 'database') {
      test('sees other programs in each schema, and leaves alone a table that only shares the name', async () => {
        await t.dataSource.query(
          'CREATE SCHEMA auth; CREATE TABLE auth.clients (id int PRIMARY KEY, secret text, url text)',
        );
        await withConnection(t.db.options, (other) =>
          other.query(
            `INSERT INTO north.clients VALUES (9, 'n', 'basic'); INSERT INTO auth.clients VALUES (9, 's', 'u')`,
          ),
        );
        expect(await t.take()).toMatchObject([{ tenantId: 'north', userType: 'database', entityId: '9' }]);
      });
    }
  });
}
