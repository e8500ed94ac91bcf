import { enforce, instant, listOf } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import { readTime } from '../../entry/instant.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import { nearType } from '../../history/type-names.js';
import type { Names } from './names.js';
import { json } from './reply.js';
import { CRITERIA_PARAMETERS, criteriaOf, type Route } from './route.js';

const MOST_EDGES = 100;
/** As many as the page ranks, with some to spare. */
const NAMED_USERS = 10;

export function statsRoute(query: AuditQueryService, names: Names): Route {
  return {
    parameters: CRITERIA_PARAMETERS,
    isLook: true,
    async answer(request) {
      const stats = await query.stats(criteriaOf(request));
      const named = await names.ofUsers(
        stats.byUser.slice(0, NAMED_USERS).map(({ userId }) => userId),
        request.access,
      );
      return json({ ...stats, byUser: stats.byUser.map((user, at) => ({ ...user, name: named[at] })) });
    },
  };
}

/** Counts between instants of the caller's choice, such as the midnights of its zone. */
export function activityRoute(query: AuditQueryService): Route {
  return {
    parameters: [...CRITERIA_PARAMETERS, 'edges'],
    async answer(request) {
      const given = request.parameters.required('edges').split(',');
      enforce(listOf(instant), given, 'edges');
      const times = given.map((edge) => readTime(edge)!.start);
      if (times.length < 2 || times.length > MOST_EDGES || times.some((time, at) => time < times[at - 1]!))
        throw new AuditInputError(`edges must be 2 to ${MOST_EDGES} times, the oldest first.`);
      const edges = times.map((time) => new Date(time).toISOString());
      return json({ counts: await query.countBetween(criteriaOf(request), edges) });
    },
  };
}

/** The types that the reader has entries of, and with `near` the one that a mistyped name may mean. */
export function typesRoute(query: AuditQueryService): Route {
  return {
    parameters: ['near'],
    async answer({ parameters, access }) {
      const types = await query.types(access);
      const name = parameters.one('near');
      return json({ types, hint: (name && nearType(name, types)) || undefined });
    },
  };
}
