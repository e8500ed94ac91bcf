import { LINK_FIELDS, TEXT_FIELDS, type AuditEntry } from '../../entry/audit-entry.js';
import { suggest } from '../../entry/checks.js';
import { JSON_FIELDS } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { AuditChainService } from '../../monitoring/audit-chain.service.js';
import { excerpt } from '../../odata/syntax/wording.js';
import { DEFAULT_LIMIT, MAX_LIMIT } from '../../query/criteria.js';
import type { Access } from './access.js';
import type { EntryCheck } from './api-types.js';
import type { Names } from './names.js';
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
export function entriesRoute(query: AuditQueryService, names: Names): Route {
  return {
    parameters: [...CRITERIA_PARAMETERS, '$orderby', '$top', '$count', '$select', '$skiptoken', 'pageSize'],
    isLook: true,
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
      const items = page.items.slice(0, limit);
      const named = parameters.one('$select') ? [] : await names.of(items, request.access);
      return json({
        '@odata.count': counts ? await query.count(criteria) : undefined,
        value: items.map((entry, at) => ({ ...select(entry), ...named[at] })),
        '@odata.nextLink':
          next && parameters.link({ $count: undefined, $top: left?.toString(), $skiptoken: next }),
      });
    },
  };
}

export function entryRoute(query: AuditQueryService, names: Names, id: string): Route {
  return {
    parameters: ['$select'],
    isLook: true,
    async answer({ parameters, access }) {
      const select = selection(parameters);
      const entry = await visibleEntry(query, id, access);
      const [named] = parameters.one('$select') ? [] : await names.of([entry], access);
      return json({ ...select(entry), ...named });
    },
  };
}

/** Computes an entry's hashes again. The findings name no entry but this one. */
export function checkRoute(query: AuditQueryService, chain: AuditChainService): Route {
  return {
    parameters: ['id'],
    async answer({ parameters, access }) {
      const entry = await visibleEntry(query, parameters.required('id'), access);
      const errors = await chain.checkEntry(entry.id);
      const own = errors.filter(({ entryId, reason }) => entryId === entry.id || reason === 'key_missing');
      const isDamaged = own.some(({ reason }) => reason !== 'key_missing');
      const state = isDamaged ? 'damaged' : own.length ? 'unchecked' : 'sound';
      return json({ state, problems: own.map(({ message }) => message) } satisfies EntryCheck);
    },
  };
}

export async function visibleEntry(
  query: AuditQueryService,
  id: string,
  access: Access,
): Promise<AuditEntry> {
  const [entry] = (await query.find({ id, where: access })).items;
  if (entry) return entry;
  throw new Refusal(404, 'not_found', `There is no entry ${excerpt(id)}. It may have been pruned.`);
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
