import { Audited } from 'nestjs-audit-chain';
import { Column, DataSource, Entity, PrimaryColumn } from 'typeorm';
import { brief, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';

@Entity()
@Audited()
class Note {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) text: string;
}

@Entity()
@Audited({ reads: true })
class Plugin {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited({ mask: ['nothing'] })
class Broken {
  @PrimaryColumn() id: number;
}

async function add({ dataSource }: TestApp, entity: new () => object) {
  await (dataSource.setOptions({ entities: [Note, entity] }) as any).buildMetadatas();
  await dataSource.synchronize();
}

test('an entity that is added after start-up is audited, reads included', () =>
  withApp('sqlite', { entities: [Note] }, async (t) => {
    await add(t, Plugin);
    await t.unrecorded('INSERT INTO plugin VALUES (1)');
    await t.manager.find(Plugin);
    await t.manager.delete(Plugin, 1);
    await t.manager.insert(Note, { id: 1 });
    expect((await t.take()).map(({ event, entityType }) => `${entityType} ${event}`)).toEqual([
      'Plugin read',
      'Plugin deleted',
      'Note created',
    ]);
  }));

test('one that cannot be planned is reported by name, and the others go on', () =>
  withApp('sqlite', { entities: [Note] }, async (t) => {
    await add(t, Broken);
    await t.manager.insert(Note, { id: 1 });
    expect(await t.take()).toHaveLength(1);
    expect(t.logs).toContainEqual(
      expect.stringMatching(/^error: .*changes to Broken are not recorded.*"nothing"/),
    );
  }));

test('an entity that is pointed at another table is audited there', () =>
  withApp('sqlite', { entities: [Note] }, async (t) => {
    await t.manager.query("CREATE TABLE note_2 AS SELECT 1 AS id, 'a' AS text");
    t.dataSource.getMetadata(Note).tablePath = 'note_2';
    await t.manager.update(Note, 1, { text: 'b' });
    expect((await t.take()).map(brief)).toEqual([['updated', 'Note', '1', { text: 'a' }, { text: 'b' }]]);
    expect(t.logs).toContainEqual(expect.stringContaining('Note has been pointed at another table'));
  }));

test('a data source that is made at run time is reported once, when it writes an audited entity', () =>
  withApp('sqlite', {}, async (t) => {
    const options = { type: 'better-sqlite3', database: ':memory:', synchronize: true } as const;
    const other = await new DataSource({ ...options, entities: [Note] }).initialize();
    const warnings = () => t.logs.filter((line) => line.includes('Changes to Note are not recorded'));
    await other.manager.find(Note);
    expect(warnings()).toHaveLength(0);
    await other.manager.save(Note, { id: 1 });
    await other.manager.delete(Note, 1);
    await other.destroy();
    expect(warnings()).toHaveLength(1);
  }));

test('so is one that clears its table', () =>
  withApp('sqlite', {}, async (t) => {
    const options = { type: 'better-sqlite3', database: ':memory:', synchronize: true } as const;
    const other = await new DataSource({ ...options, entities: [Note] }).initialize();
    await other.getRepository(Note).clear();
    await other.destroy();
    expect(t.logs).toContainEqual(expect.stringContaining('Changes to Note are not recorded'));
  }));
