import { idText } from '../context/actor.js';
import { readTime } from '../entry/instant.js';
import type { Subjects } from '../recording/pipeline/subject.js';
import { columnOf } from '../storage/layout.js';
import { negated } from '../storage/search/comparison.js';
import type { Search, Term } from '../storage/search/entry-search.js';
import { ExpressionCompiler } from '../storage/search/expression-compiler.js';
import { auditEntrySchema } from '../storage/search/operand.js';
import { Ordering, idKey, sortKeys, timeKey, type SortKey } from '../storage/search/ordering.js';
import { changing, containing, ofIds, ofRecords } from '../storage/search/selection.js';
import { compareTime, createdAtTest } from '../storage/search/time-span.js';
import type { SqlFunctions } from '../storage/sql-functions.js';
import { raw, type Sql } from '../storage/sql.js';
import { equalsAny, ofTypes } from '../storage/tables/conditions.js';
import type { AuditConditions, AuditCriteria } from './criteria.js';

export const PLAIN_CRITERIA = [
  'event',
  'kind',
  'outcome',
  'severity',
  'userId',
  'impersonatorId',
  'tenantId',
  'ipAddress',
  'requestId',
  'transactionId',
  'batchId',
] as const;

const INDEXES = new Map<string, Term['index']>([
  ['entityType', 'type'],
  ['userId', 'user'],
  ['tenantId', 'tenant'],
  ...['id', 'entityId', 'transactionId', 'batchId'].map((name) => [name, 'narrow'] as const),
]);

const listOf = <T>(value: T | readonly T[]): T[] => (Array.isArray(value) ? (value as T[]) : [value as T]);

/** Turns checked criteria into a search. It reads nothing, so bad input is refused before any query. */
export function planSearch(fn: SqlFunctions, subjects: Subjects, criteria: AuditCriteria): Search {
  const parts = [criteria, ...listOf(criteria.where ?? [])];
  return {
    terms: parts.flatMap((part) => termsOf(fn, subjects, part)),
    ordering: new Ordering(fn, orderOf(fn, criteria, parts)),
  };
}

function orderOf(fn: SqlFunctions, { orderBy, order }: AuditCriteria, parts: AuditConditions[]): SortKey[] {
  const has = (name: keyof AuditConditions): boolean => parts.some((part) => part[name] !== undefined);
  if (orderBy === undefined) {
    // Only the index on the time can go straight to a period. One record keeps the order of its changes.
    const byTime = (has('from') || has('to')) && !has('entityId');
    return [...(byTime ? [timeKey(order !== 'asc')] : []), idKey(order !== 'asc')];
  }
  const keys = sortKeys(fn, auditEntrySchema.validateOrderBy(orderBy));
  const id = keys.findIndex(({ type, nullable }) => type === 'whole' && !nullable);
  if (id >= 0) return keys.slice(0, id + 1);
  return [...keys, idKey(order ? order === 'desc' : keys.at(-1)!.descending)];
}

function termsOf(fn: SqlFunctions, subjects: Subjects, given: AuditConditions): Term[] {
  const found: Term[] = recordTerms(fn, subjects, given);
  const add = <K extends keyof AuditConditions>(
    name: K,
    make: (value: Exclude<AuditConditions[K], undefined>) => Sql,
  ): void => {
    const value = given[name] as Exclude<AuditConditions[K], undefined>;
    // No index has the nulls, and none gives several values in one order.
    const index = value === null || listOf<unknown>(value).length !== 1 ? undefined : INDEXES.get(name);
    if (value !== undefined) found.push({ sql: make(value), index });
  };
  for (const name of PLAIN_CRITERIA) {
    add(name, (value) => equalsAny(raw(`e.${columnOf(name)}`), listOf<unknown>(value).map(idText)));
  }
  add('id', (ids) => ofIds(listOf(ids).map(String)));
  add('excludeEvents', (events) => negated(equalsAny(raw('e.event'), listOf(events))));
  add('from', (time) => compareTime(createdAtTest(fn.dialect), 'ge', readTime(time)!));
  add('to', (time) => compareTime(createdAtTest(fn.dialect), 'le', readTime(time)!));
  add('changed', (fields) => changing(fn, listOf(fields)));
  add('text', (text) => containing(fn, text));
  return given.filter === undefined ? found : [...found, ...filterTerms(fn, given.filter.toString())];
}

function filterTerms(fn: SqlFunctions, filter: string): Term[] {
  const tree = auditEntrySchema.validateFilter(filter);
  const compiler = new ExpressionCompiler(fn, '$filter');
  return (tree.kind === 'logical' && tree.operator === 'and' ? tree.operands : [tree]).map((node) => {
    const isLookUp =
      node.kind === 'comparison' &&
      node.operator === 'eq' &&
      node.right.kind === 'literal' &&
      node.right.value !== null;
    const field = isLookUp && node.left.kind === 'path' ? node.left.segments[0]! : '';
    return { sql: compiler.condition(node), index: INDEXES.get(field) };
  });
}

function recordTerms(
  fn: SqlFunctions,
  subjects: Subjects,
  { entityType, entityId }: AuditConditions,
): Term[] {
  const targets = entityType === undefined || entityType === null ? undefined : listOf(entityType);
  const types = targets?.flatMap((target) => subjects.locate(target).types);
  const found: Term[] = [];
  if (entityType === null) found.push({ sql: raw('e.entity_type IS NULL') });
  if (entityId === null) found.push({ sql: raw('e.entity_id IS NULL') });
  if (entityId === undefined || entityId === null)
    return types ? [...found, { sql: ofTypes(types), index: 'type' }] : found;
  // With no entity to say how its key is written, the id is taken as it is.
  const ids = (targets ?? ['*']).map((target) => subjects.locate(target, entityId).entityId!);
  return [...found, ofRecords(fn, types, ids)];
}
