import { readFileSync } from 'node:fs';
import { AuditLifecycleService, Audited, PersonalData } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';
import { withApp } from '../../support/app.js';

@Entity()
@Audited()
class Person {
  @PrimaryGeneratedColumn() id: number;
  @Column() @PersonalData() email: string;
}

const entities = [Person];

test.each([true, false])('no copy of an erased value stays in the SQLite file (WAL: %s)', (enableWAL) =>
  withApp('sqlite', { entities, typeorm: { enableWAL } }, async (t) => {
    await t.manager.insert(Person, { email: 'erase-me@example.org' });
    await t.manager.update(Person, 1, { email: 'later@example.org' });
    for (let n = 0; n < 30; n++) await t.manager.insert(Person, { email: `other${n}@example.org` });
    await t.app.get(AuditLifecycleService).anonymize(Person, 1);
    const file = readFileSync(t.db.database);
    expect(['erase-me@', 'later@', 'other9@'].filter((text) => file.includes(text))).toEqual(['other9@']);
  }),
);

test('where rebuilding the file could change rowids, erasing says what is left to do', () =>
  withApp('sqlite', { entities }, async (t) => {
    await t.manager.query('CREATE TABLE lines (text)');
    await t.app.get(AuditLifecycleService).erase({ userId: 1, reason: 'Asked' });
    expect(t.logs).toContainEqual(expect.stringMatching(/^warn: .*"lines", which has no key.*Run VACUUM/));
  }));
