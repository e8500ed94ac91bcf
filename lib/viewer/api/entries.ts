import { LINK_FIELDS, TEXT_FIELDS, type AuditEntry } from '../../entry/audit-entry.js';
import { suggest } from '../../entry/checks.js';
import { JSON_FIELDS } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import { excerpt } from '../../odata/syntax/wording.js';
import { DEFAULT_LIMIT, MAX_LIMIT } from '../../query/criteria.js';
import type { Parameters } from './parameters.js';
import { json } from './reply.js';
import { CRITERIA_PARAMETERS, Refusal, criteriaOf, type Route } from './route.js';

const FIELDS: readonly string[] = [
  'id',
  ...TEXT_FIELDS,
  ...JSON_FIELDS,
  'createdAt',
  'chained',
  'erased',
  ...LINK_FIELDS,
];

/** As in OData, `$top` limits all pages together, and `$count` is not limited by it. */
export function entriesRoute(query: AuditQueryService): Route {
  return {
    parameters: [...CRITERIA_PARAMETERS, '$orderby', '$top', '$count', '$select', '$skiptoken', 'pageSize'],
    async answer(request) {
      const { parameters } = request;
      const criteria = criteriaOf(request);
      const select = selection(parameters);
      const counts = parameters.flag('$count');
      const top = parameters.wholeNumber('$top', 0, Number.MAX_SAFE_INTEGER);
      const pageSize = parameters.wholeNumber('pageSize', 1, MAX_LIMIT) ?? (top ? MAX_LIMIT : DEFAULT_LIMIT);
      const limit = Math.min(pageSize, top ?? Infinity);
      // With $top=0 the query still runs, so that a bad one is refused.
      const page = await query.find({ ...criteria, limit: limit || 1, cursor: parameters.one('$skiptoken') });
      const left = top === undefined ? undefined : top - limit;
      const next = page.nextCursor === null || left === 0 ? undefined : page.nextCursor;
      return json({
        '@odata.count': counts ? await query.count(criteria) : undefined,
        value: page.items.slice(0, limit).map(select),
        '@odata.nextLink':
          next && parameters.link({ $count: undefined, $top: left?.toString(), $skiptoken: next }),
      });
    },
  };
}

export function entryRoute(query: AuditQueryService, id: string): Route {
  return {
    parameters: ['$select'],
    async answer({ parameters, access }) {
      const select = selection(parameters);
      const [entry] = (await query.find({ id, where: access })).items;
      if (!entry)
        throw new Refusal(404, 'not_found', `There is no entry ${excerpt(id)}. It may have been pruned.`);
      return json(select(entry));
    },
  };
}

function selection(parameters: Parameters): (entry: AuditEntry) => Partial<AuditEntry> {
  const names = (parameters.one('$select') ?? '*').split(',').map((name) => name.trim());
  const unknown = names.find((name) => name !== '*' && !FIELDS.includes(name));
  if (unknown !== undefined) {
    throw new AuditInputError(
      `$select names the unknown field ${excerpt(unknown)}. ${suggest(unknown, FIELDS)}`,
    );
  }
  if (names.includes('*')) return (entry) => entry;
  const fields = [...new Set(names)] as (keyof AuditEntry)[];
  return (entry) => Object.fromEntries(fields.map((field) => [field, entry[field]]));
}
