import type { AuditCriteria } from '../../query/criteria.js';
import { PLAIN_CRITERIA } from '../../query/search-plan.js';
import type { Access } from './access.js';
import type { Parameters } from './parameters.js';
import type { Reply } from './reply.js';

/** A request that the guards have let through. */
export interface RouteRequest {
  parameters: Parameters;
  access: Access;
}

/** One resource of the API. */
export interface Route {
  parameters: readonly string[];
  /** It leaves an entry or does much work, so no other site may set it off in the user's name. */
  hasEffects?: boolean;
  /** It tells of entries, so `selfAudit` records the look. */
  isLook?: boolean;
  answer(request: RouteRequest): Promise<Reply>;
}

/** The request is sound, and is not served. Bad input is an `AuditInputError`. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** Each may be repeated, to mean any of its values. */
const LISTS = ['entityType', 'excludeEvents', ...PLAIN_CRITERIA, 'changed'];
const SINGLES = ['entityId', 'from', 'to', 'text'];

export const CRITERIA_PARAMETERS = ['$filter', ...LISTS, ...SINGLES, 'children'];

/** The query service checks the values. The tenant stands apart, where nothing in the request can reach it. */
export function criteriaOf({ parameters, access }: RouteRequest): AuditCriteria {
  const oneOrAll = (name: string): string[] | string | undefined => {
    const values = parameters.all(name);
    return values?.length === 1 ? values[0] : values;
  };
  return {
    ...Object.fromEntries(LISTS.map((name) => [name, oneOrAll(name)])),
    ...Object.fromEntries(SINGLES.map((name) => [name, parameters.one(name)])),
    children: parameters.flag('children') || undefined,
    filter: parameters.one('$filter'),
    orderBy: parameters.one('$orderby'),
    where: access,
  };
}
