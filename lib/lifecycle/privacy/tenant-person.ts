import { NAME_LENGTH, fitText } from '../../entry/text.js';
import { Tenancy, type TenancyParts } from '../../history/tenancy.js';
import { distinct, severalTenants, tenantsOf } from '../../history/tenant-place.js';
import type { EventRecorder } from '../../recording/pipeline/event-recorder.js';
import type { Subjects } from '../../recording/pipeline/subject.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import { ofTenants } from '../../storage/search/tenant-conditions.js';
import { TenantQueries } from '../../storage/search/tenant-queries.js';
import { EraseQueries } from '../../storage/tables/erase-queries.js';
import type { DataSubject } from './privacy-options.js';
import { personOf, type Person } from './subject-trail.js';

/** The subject of a call, kept to the tenant that it is for. Ids of records and of users may repeat between tenants. */
export async function findPerson(
  parts: TenancyParts & { subjects: Subjects; sessions: Sessions; events: EventRecorder },
  subject: DataSubject,
  call: 'erase' | 'anonymize' | 'exportSubject',
): Promise<Person> {
  const { catalog, database, sessions } = parts;
  const person = personOf(parts, subject, call);
  const { types, entityId, userId } = person;
  const { tenantId } = subject;
  const writes = call !== 'exportSubject';
  const entity = entityId === null ? undefined : catalog.find(types[0]);
  const table = entity && catalog.table(entity.rules.metadata.tablePath);
  const tenants = tenantsOf(tenantId);
  // The queue needs a connection of its own.
  if (!sessions.current()) await parts.events.flush();
  return sessions.read(async (connection) => {
    const tenancy =
      entityId === null
        ? undefined
        : await Tenancy.find(parts, connection, { call, table, types, entityId, tenantId, writes });
    if (userId === null || !(tenants ?? writes))
      return { ...person, tenants, tenancy, owner: tenancy?.tenantId };
    const asActor = new EraseQueries(database).about([], [], fitText(userId, NAME_LENGTH));
    const groups = await new TenantQueries(database, connection).groups(asActor);
    const seen = distinct(groups.map((group) => group.tenantId));
    if (!tenants) {
      const owners = distinct([...seen, tenancy?.tenantId ?? null]);
      if (owners.length > 1) throw severalTenants(call, `user ${JSON.stringify(userId)}`);
      return { ...person, tenancy, owner: owners[0] };
    }
    // What the user did in no tenant's name, such as signing in, is theirs if no other tenant has that id.
    const isOnlyHere = seen.length > 0 && seen.every((id) => tenants.includes(id));
    return {
      ...person,
      tenants,
      tenancy,
      actorBounds: [ofTenants(isOnlyHere ? [...tenants, null] : tenants)],
    };
  });
}
