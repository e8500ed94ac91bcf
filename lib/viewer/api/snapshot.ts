import { enforce, instant } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { Parameters } from './parameters.js';
import { json } from './reply.js';
import type { Route } from './route.js';

/** A record as it was at a time, just after an entry, or else after its newest change. */
export function snapshotRoute(query: AuditQueryService): Route {
  return {
    parameters: ['entityType', 'entityId', 'at', 'entry'],
    isLook: true,
    async answer({ parameters, access }) {
      const [type, id] = [parameters.required('entityType'), parameters.required('entityId')];
      return json(await query.stateAt(type, id, pointOf(parameters), access));
    },
  };
}

function pointOf(parameters: Parameters): string | { id: string } | undefined {
  const [at, id] = [parameters.one('at'), parameters.one('entry')];
  if (at !== undefined && id !== undefined)
    throw new AuditInputError('Give either "at" or "entry", not both.');
  if (at !== undefined) enforce(instant, at, 'at');
  return id === undefined ? at : { id };
}
