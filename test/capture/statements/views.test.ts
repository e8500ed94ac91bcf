import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn, ViewColumn, ViewEntity } from 'typeorm';
import { withApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';

@Entity('pipe_view', { synchronize: false })
@Audited()
class Pipe {
  @PrimaryColumn() id: number;
  @Column() size: number;
}

@ViewEntity('pipe_view', { synchronize: false })
@Audited()
class PipeView {
  @PrimaryColumn() id: number;
  @Column() size: number;
}

@ViewEntity('pipe_view', { synchronize: false })
@Audited()
class Keyless {
  @ViewColumn() size: number;
}

const PLAIN = 'CREATE VIEW pipe_view AS SELECT * FROM pipe';
const WRITES = {
  INSERT: 'INSERT INTO pipe VALUES (NEW.id, NEW.size)',
  UPDATE: 'UPDATE pipe SET size = NEW.size WHERE id = OLD.id',
  DELETE: 'DELETE FROM pipe WHERE id = OLD.id',
};
const VIEWS = {
  mariadb: [PLAIN],
  sqlite: [
    PLAIN,
    ...Object.entries(WRITES).map(
      ([event, write]) => `CREATE TRIGGER on_${event} INSTEAD OF ${event} ON pipe_view BEGIN ${write}; END`,
    ),
  ],
  postgres: [
    'CREATE VIEW pipe_view AS SELECT a.*, b.id AS next FROM pipe a LEFT JOIN pipe b ON b.id = a.id + 1',
    ...Object.entries(WRITES).map(
      ([
        event,
        write,
      ]) => `CREATE FUNCTION on_${event}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${write}; RETURN COALESCE(NEW, OLD); END';
        CREATE TRIGGER on_${event} INSTEAD OF ${event} ON pipe_view FOR EACH ROW EXECUTE FUNCTION on_${event}()`,
    ),
  ],
};

describe.each(DATABASES)('writes through a view on %s', (name) => {
  test.each([Pipe, PipeView])('are recorded for %p', (entity) =>
    withApp(name, { entities: [entity] }, async (t) => {
      for (const text of ['CREATE TABLE pipe (id int PRIMARY KEY, size int)', ...VIEWS[name]])
        await t.manager.query(text);
      await t.manager.insert(entity, { id: 1, size: 10 });
      await t.manager.update(entity, 1, { size: 20 });
      await t.manager.update(entity, { size: 20 }, { size: 30 });
      await t.manager.delete(entity, 1);
      expect((await t.take()).map(({ oldValues, newValues }) => [oldValues?.size, newValues?.size])).toEqual([
        [undefined, 10],
        [10, 20],
        [20, 30],
        [30, undefined],
      ]);
    }),
  );
});

test('an audited view without a key is named at start-up', () =>
  withApp('sqlite', { entities: [Keyless] }, async (t) => {
    expect(t.logs).toContainEqual(expect.stringMatching(/^warn: .*Keyless.*no key/));
  }));
