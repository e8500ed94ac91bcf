import { Audited } from 'nestjs-audit-chain';
import type { AuditCriteria } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { useApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';

@Entity()
@Audited({ personal: ['home'] })
class Parcel {
  @PrimaryColumn() id: number;
  @Column('simple-json') route: any;
  @Column('simple-json') home: any;
}

describe.each(DATABASES)('criteria on JSON members on %s', (name) => {
  const t = useApp(name, { entities: [Parcel] });

  beforeAll(async () => {
    const route = { city: 'Bern', zip: 1, stops: [1], gone: null, via: { 'a.b': 1, 7: 1, same: 1 } };
    await t.manager.insert(Parcel, { id: 1, route, home: { city: 'Chur', zip: 2 } } as Parcel);
    await t.manager.update(Parcel, 1, {
      route: { city: 'bern', zip: 1, stops: [2], via: { 'a.b': 2, 7: 2, same: 1 } },
      home: { city: 'Thun', zip: 2 },
    } as Parcel);
    await t.audit.record(null, 'note', {
      description: '\t\u00a0a \n b\u3000\n',
      oldValues: { kept: 1, moved: 1 },
      newValues: { kept: 1, moved: 2 },
      meta: { day: '2026-01-31', second: '2026-01-31T10:00:00Z', no: false, yes: true, list: [1] },
    });
  });

  it.each<[AuditCriteria, string[]]>([
    ...['route', 'route.city', 'route.stops', 'route.gone', 'route.via.a.b', 'route.via.7', 'home.city'].map(
      (changed): [AuditCriteria, string[]] => [{ changed }, ['updated']],
    ),
    [{ changed: ['route.zip', 'route.via.same', 'route.stops.0', 'home.zip', 'kept', 'city'] }, []],
    [{ changed: 'moved' }, ['note']],
    [{ filter: "trim(description) eq 'a \n b'" }, ['note']],
    [{ filter: 'meta/day lt 2026-01-31T00:00:00Z' }, []],
    [{ filter: 'meta/day eq 2026-01-31T00:00:00Z and meta/second eq 2026-01-31T11:00+01:00' }, ['note']],
    [{ filter: 'meta/no lt meta/yes and meta/no le meta/no and meta/list ge meta/list' }, ['note']],
    [{ filter: '$this/event in ["note", "updated"] and not (event in [])' }, ['note', 'updated']],
    [{ filter: "'note' in [kind, event]" }, ['note']],
  ])('%j finds %j', async (criteria, events) => {
    expect((await t.query.find(criteria)).items.map(({ event }) => event)).toEqual(events);
  });
});
