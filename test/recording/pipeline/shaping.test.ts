import { Global, Injectable, Module, Scope } from '@nestjs/common';
import { AuditAlter, AuditRecordError, Audited, REDACTED } from 'nestjs-audit-chain';
import type { AuditDraft, AuditLogger } from 'nestjs-audit-chain';
import { Column, DataSource, DeleteDateColumn, Entity, PrimaryColumn, PrimaryGeneratedColumn } from 'typeorm';
import type { EntityManager } from 'typeorm';
import { startApp, useApp, withApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

const calls: string[] = [];
const signs =
  (level: string): AuditLogger =>
  async (_, fields) => (calls.push(level), { ...fields, description: level });

class Base {
  @PrimaryGeneratedColumn() id: number;
  @Column({ default: 0 }) n: number;
  @DeleteDateColumn() deletedAt: Date;
}

@Entity()
@Audited({
  customLogger: signs('entity'),
  hooks: { afterChange: { customLogger: signs('hook'), update: { customLogger: signs('operation') } } },
})
class Layered extends Base {}

@Entity()
@Audited({
  hooks: {
    afterChange: { enabled: false, update: { enabled: true } },
    afterDelete: { softDelete: { enabled: false, customLogger: signs('disabled') } },
  },
})
class Choosy extends Base {}

@Entity()
@Audited<Picky>({
  when: async ({ doc }) => doc.n > 10,
  describe: ({ operation, doc, previousDoc }) => `${operation} ${previousDoc?.n} to ${doc.n}`,
  customLogger: (_, fields) => fields,
})
class Picky extends Base {}

@Entity()
@Audited({ exclude: ['cache'] })
class Account {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) name: string;
  @Column({ default: '' }) password: string;
  @Column({ default: 'warm' }) cache: string;
  @Column('simple-json', { nullable: true }) prefs: { tags: string[] };
}

let logger: AuditLogger;
let alter: (draft: AuditDraft) => unknown;

@Injectable()
class Alterers {
  private readonly label = 'second';

  @AuditAlter() first(draft: AuditDraft) {
    return alter(draft);
  }

  @AuditAlter() second(draft: AuditDraft) {
    if (draft.meta?.order) draft.meta.order = [draft.meta.order, this.label];
  }
}

const setup = (audit = {}) => ({
  entities: [Layered, Choosy, Picky, Account],
  providers: [Alterers, { provide: 'alias', useExisting: Alterers }],
  audit: { customLogger: ((args, fields) => logger(args, fields)) as AuditLogger, ...audit },
});

beforeEach(() => {
  logger = (_, fields) => fields;
  alter = () => undefined;
  calls.length = 0;
});

describe.each(DATABASES)('shaping on %s', (name) => {
  // One connection, so that a logger which needed a second would hang.
  const t = useApp(name, { ...setup(), typeorm: { poolSize: 1 } });
  beforeEach(() => t.take());

  test('only the nearest logger runs', async () => {
    logger = signs('module');
    const row = await t.manager.save(new Layered());
    await t.manager.update(Layered, row.id, { n: 1 });
    await t.manager.delete(Layered, row.id);
    await t.audit.record(row, 'noted');
    await t.manager.insert(Account, { id: 1 });
    await t.audit.record(null, 'noted');
    const levels = ['hook', 'operation', 'entity', 'entity', 'module', 'module'];
    expect([(await t.take()).map(({ description }) => description), calls]).toEqual([levels, levels]);
  });

  test("an operation's setting wins over its hook's, and no logger runs for a disabled one", async () => {
    logger = signs('module');
    const { id } = await t.manager.save(new Choosy());
    await t.manager.update(Choosy, id, { n: 1 });
    await t.manager.softDelete(Choosy, id);
    await t.manager.restore(Choosy, id);
    await t.manager.delete(Choosy, id);
    expect((await t.take()).map(({ event, hook }) => `${event} ${hook}`)).toEqual([
      'updated afterChange',
      'restored afterDelete',
      'deleted afterDelete',
    ]);
    expect(calls).toEqual(['module', 'module', 'module']);
  });

  test('when decides and describe words the entry', async () => {
    const { id } = await t.manager.save(new Picky());
    await t.manager.update(Picky, id, { n: 11 });
    expect(await t.take()).toMatchObject([{ event: 'updated', description: 'update 0 to 11' }]);
  });

  test('a logger is told the documents, the changed fields and the transaction', async () => {
    await t.manager.insert(Account, { id: 2, name: 'old' });
    let seen: any;
    logger = async (args, fields) => {
      seen = {
        ...args,
        manager: undefined,
        fields,
        stored: (await args.manager.findOneByOrFail(Account, { id: 2 })).name,
      };
      return fields;
    };
    await t.dataSource.transaction((manager) => manager.update(Account, 2, { name: 'new' }));
    expect(seen).toMatchObject({
      operation: 'update',
      doc: { id: 2, name: 'new', cache: 'warm' },
      previousDoc: { id: 2, name: 'old' },
      changedFields: ['name'],
      stored: 'new',
      fields: { event: 'updated', oldValues: { name: 'old' }, newValues: { name: 'new' } },
    });
    expect(seen.fields).not.toHaveProperty('hook');
  });

  test('a logger chooses the fields, but not the hook, and redaction comes after it', async () => {
    logger = ({ doc }) =>
      ({
        event: 'signed_up',
        userId: 5,
        meta: { password: doc.password },
        hook: 'mine',
        kind: 'system',
      }) as any;
    await t.manager.insert(Account, { id: 3, password: 'hunter2' });
    expect(await t.take()).toMatchObject([
      {
        kind: 'change',
        hook: 'afterChange',
        event: 'signed_up',
        entityId: '3',
        userId: '5',
        newValues: null,
        meta: { password: REDACTED },
      },
    ]);
    expect((await t.chain.verifyChain()).valid).toBe(true);
  });

  test("a logger cannot change the entity, the caller's values or the context", async () => {
    logger = ({ doc }: any, fields: any) => {
      doc.name = 'changed';
      for (const list of [doc.prefs.tags, fields.newValues.prefs.tags, fields.context.list])
        list.push('changed');
      return fields;
    };
    const account = t.manager.create(Account, { id: 4, name: 'kept', prefs: { tags: [] } });
    const list: string[] = [];
    await t.audit.run({ context: { list } }, async () => {
      await t.manager.save(account);
      await t.audit.record(account, 'noted', { newValues: account });
    });
    const stored = await t.manager.findOneByOrFail(Account, { id: 4 });
    expect([account, stored, list]).toMatchObject([
      { name: 'kept', prefs: { tags: [] } },
      { name: 'kept', prefs: { tags: [] } },
      [],
    ]);
    expect((await t.take()).map(({ context }) => context)).toEqual([
      { list: ['changed'] },
      { list: ['changed'] },
    ]);
  });

  test('odd values are stored alike with and without a logger', async () => {
    const cycle: any = { name: 'cycle' };
    cycle.self = cycle;
    const newValues = {
      cycle,
      odd: [
        1n,
        NaN,
        new Map([['a', new Set([1])]]),
        new TypeError('no'),
        Buffer.from('x'),
        new Date(0),
        /x/,
        () => 1,
      ],
      own: new URL('https://example.com/a'),
      parsed: JSON.parse('{"__proto__":{"a":1}}'),
    };
    await t.audit.record(null, 'noted', { newValues });
    const plain = await withApp('sqlite', {}, (other) =>
      other.audit.record(null, 'noted', { newValues }).then(other.take),
    );
    expect(JSON.stringify((await t.take())[0].newValues)).toBe(JSON.stringify(plain[0].newValues));
  });

  test('what a logger or an alterer writes is recorded once, unshaped, and shares the fate of the change', async () => {
    logger = async ({ manager }, fields) => {
      await manager.save(Layered, {});
      return { ...fields, description: 'shaped' };
    };
    alter = () => t.audit.record(null, 'altered');
    await t.manager.insert(Account, { id: 5 });
    await t.audit.record(null, 'noted');
    await t.dataSource
      .transaction((manager) => manager.insert(Account, { id: 6 }).then(() => Promise.reject(new Error())))
      .catch(() => undefined);
    expect((await t.take()).map((e) => `${e.event} ${e.entityType} ${e.description}`)).toEqual([
      'created Layered null',
      'altered null null',
      'created Account shaped',
      'created Layered null',
      'altered null null',
      'noted null shaped',
    ]);
  });

  test('alterers run in order after the logger, and may change, replace or drop the draft', async () => {
    logger = (_, fields) => ({ ...fields, description: 'logged' });
    alter = async (draft) => {
      if (draft.event === 'dropped') return null;
      if (draft.event === 'replaced')
        return { ...draft, hook: 'mine', meta: { order: draft.description, token: 't' } };
      return void (draft.severity = 'security');
    };
    await t.audit.record(null, 'dropped');
    await t.audit.record(null, 'replaced');
    await t.manager.insert(Account, { id: 7 });
    expect(await t.take()).toMatchObject([
      { event: 'replaced', hook: 'record', meta: { order: ['logged', 'second'], token: REDACTED } },
      { event: 'created', severity: 'security' },
    ]);
  });
});

const FAULTS: [string, AuditLogger, string][] = [
  ['throws', () => Promise.reject(new Error('boom')), 'boom'],
  ['returns nothing', (() => undefined) as any, 'The custom logger returned no fields'],
  ['returns an unknown field', (_, fields) => ({ ...fields, colour: 'red' }), 'has no "colour"'],
  ['returns a wrong value', (_, fields) => ({ ...fields, event: '' }), 'event must be a non-empty string'],
  ['overruns', () => new Promise(() => undefined), 'took more than 50 ms'],
];

describe.each(DATABASES)('a failing logger on %s', (name) => {
  const limits = { loggerTimeoutMs: 50 };

  describe('by default', () => {
    const t = useApp(name, setup({ limits }));
    test.each(FAULTS)('one that %s rolls the change back', async (_, fault, message) => {
      logger = fault;
      for (const action of [
        () => t.manager.save(Account, { id: 1 }),
        () => t.manager.insert(Account, { id: 1 }),
        () => t.audit.record(null, 'noted'),
      ]) {
        const error = await action().catch((error) => error);
        expect(error).toBeInstanceOf(AuditRecordError);
        expect(error.message).toContain(message);
      }
      expect([await t.manager.count(Account), await t.take()]).toEqual([0, []]);
    });
  });

  describe("with onError: 'log'", () => {
    const t = useApp(name, setup({ limits, onError: 'log' }));
    test.each(FAULTS)('one that %s costs only the entry', async (_, fault, message) => {
      logger = fault;
      t.logs.length = 0;
      const id = (await t.manager.count(Account)) + 1;
      await t.manager.save(Account, { id });
      await t.audit.record(null, 'noted');
      expect([await t.manager.count(Account), await t.take()]).toEqual([id, []]);
      expect(t.logs).toEqual([expect.stringContaining(message), expect.stringContaining(message)]);
    });

    test.each<[string, (manager: EntityManager) => Promise<unknown>]>([
      ['an event', () => t.audit.record(null, 'noted')],
      ['a change', async (manager) => manager.delete(Choosy, (await manager.save(new Choosy())).id)],
    ])('one whose SQL fails for %s leaves the transaction to commit', async (_, action) => {
      logger = async ({ manager }, fields) =>
        fields.entityType === 'Account' ? fields : manager.query('SELECT nothing_here');
      const id = (await t.manager.count(Account)) + 1;
      await t.dataSource.transaction((manager) =>
        manager.insert(Account, { id }).then(() => action(manager)),
      );
      expect([await t.manager.count(Account), await t.take()]).toMatchObject([
        id,
        [{ entityType: 'Account' }],
      ]);
    });
  });
});

describe('@AuditAlter()', () => {
  test('is in place before the onModuleInit of a global module that comes first, also from a factory', async () => {
    @Global()
    @Module({})
    class Seeds {
      constructor(private readonly dataSource: DataSource) {}
      onModuleInit() {
        return this.dataSource.manager.insert(Account, { id: 1 });
      }
    }
    alter = (draft) => void (draft.description = 'altered');
    const providers = [{ provide: 'made', useFactory: async () => new Alterers() }];
    const entries = await withApp('sqlite', { entities: [Account], imports: [Seeds], providers }, (t) =>
      t.take(),
    );
    expect(entries).toMatchObject([{ event: 'created', description: 'altered' }]);
  });

  test('on a request-scoped provider stops the start-up', async () => {
    const providers = [{ provide: Alterers, useClass: Alterers, scope: Scope.REQUEST }];
    await expect(startApp('sqlite', { providers })).rejects.toThrow(
      '@AuditAlter() on Alterers.first needs one instance',
    );
  });

  test('that returns something else than a draft is named in the error', () =>
    withApp('sqlite', { providers: [Alterers] }, async (t) => {
      alter = () => false;
      await expect(t.audit.record(null, 'noted')).rejects.toThrow(
        'An @AuditAlter() method returned no fields',
      );
    }));
});
