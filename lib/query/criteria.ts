import type { AuditId } from '../context/actor.js';
import {
  OUTCOMES,
  SEVERITIES,
  type AuditKind,
  type AuditOutcome,
  type AuditSeverity,
} from '../entry/audit-entry.js';
import {
  anything,
  flag,
  identifier,
  instant,
  must,
  nullable,
  oneOf,
  oneOrList,
  shape,
  text,
  wholeNumber,
  type Check,
} from '../entry/checks.js';
import type { Condition } from '../odata/builder/condition.js';
import { isTerm } from '../odata/builder/term.js';
import type { EntityType } from '../recording/pipeline/subject.js';
import { PATTERN_LENGTH } from '../storage/text-pattern.js';

type OneOrMore<T> = T | readonly T[];

/**
 * Which entries to read. All that is given must hold. A list means any of its values, so an empty one
 * matches nothing; `null` matches the entries that have no value. Only `undefined` means "any".
 */
export interface AuditConditions {
  id?: OneOrMore<AuditId>;
  /** An entity's subclasses in the same table count too. */
  entityType?: OneOrMore<EntityType> | null;
  /**
   * One key, in any form that `history()` takes. Also finds the change that took the key away.
   *
   * Where a key has a transformer, any call takes the id as the entity holds it or as an entry shows it. A
   * text that could be either is read the entity's way beside a class, and the entry's way beside a name.
   */
  entityId?: AuditId | object | null;
  /** With one `entityType` and an `entityId`: also the entries of the record's descendants, by `parents`. */
  children?: boolean;
  event?: OneOrMore<string>;
  excludeEvents?: OneOrMore<string>;
  kind?: OneOrMore<AuditKind>;
  outcome?: OneOrMore<AuditOutcome>;
  severity?: OneOrMore<AuditSeverity>;
  userId?: OneOrMore<AuditId | null>;
  impersonatorId?: OneOrMore<AuditId | null>;
  tenantId?: OneOrMore<AuditId | null>;
  ipAddress?: OneOrMore<string | null>;
  requestId?: OneOrMore<AuditId | null>;
  transactionId?: OneOrMore<AuditId | null>;
  batchId?: OneOrMore<AuditId | null>;
  /** Inclusive. */
  from?: Date | string;
  /** Inclusive. A date with no time includes that whole day, in UTC. */
  to?: Date | string;
  /** Found in any case in the description, the values, `meta`, `context`, the path and the ids. */
  text?: string;
  /** A field that the entry changes. Creations and deletions, which hold every field, do not count. */
  changed?: OneOrMore<string>;
  /**
   * OData `$filter` text, or a condition from `F()`.
   *
   * What a filter may use:
   *
   * - Operators: `eq` `ne` `gt` `ge` `lt` `le` `in` `and` `or` `not`; `add` `sub` `mul` `divby`, four to a
   *   calculation.
   * - Text: `contains` `startswith` `endswith` `length` `indexof` `substring` `concat` `trim`.
   * - Case: `tolower` and `toupper`, tested against a literal with `eq`, `ne`, `in` or the first three text
   *   functions.
   * - Time: `year` `month` `day` `hour` `minute` `second` `date` of `createdAt`, in UTC;
   *   `now() sub duration'P7D'`.
   *
   * `in` also takes a JSON array, as in `event in ["created","deleted"]`. An annotation is an unknown field.
   *
   * - A condition is true or false, never unknown: `not contains(description,'x')` finds entries with no
   *   description. Null equals null, and is neither above nor below anything. A missing JSON member is null.
   * - Text is compared by code point, and `%` and `_` are plain characters. Case is converted character by
   *   character for all of Unicode. NUL counts as U+FFFD.
   * - A JSON value of another type does not match: `meta/n eq '5'` does not find the number 5. A string of
   *   digits does compare with a number, since decimals and bigints are stored as strings. Numbers are
   *   doubles, so quote an integer above 2^53. Two JSON values are `eq` only if their JSON is the same.
   * - In a calculation, division by zero and a stored number with an exponent give null.
   * - A date stands for its whole UTC day. Dates and instants also compare with ISO 8601 text in JSON, which
   *   is taken to be in UTC. Beside an instant, a stored date is the start of its day.
   */
  filter?: string | Condition;
}

/** Which entries to read, and in which order. */
export interface AuditCriteria extends AuditConditions {
  /** More conditions that must hold as well, such as the limits of the user who gave the others. */
  where?: OneOrMore<AuditConditions>;
  /**
   * OData `$orderby` text.
   *
   * Up to eight fields or JSON paths. Ties go by id. Nulls are lowest. Text sorts by code point; `entityId`,
   * `description`, `path`, `userAgent` and JSON strings sort by their first 250 characters. JSON values sort
   * as booleans, then text, then numbers.
   */
  orderBy?: string;
  /** Newest first by default. With `orderBy`, the order of entries that tie. */
  order?: 'asc' | 'desc';
  /** For `find()`, the size of a page: 100 by default, 1,000 at most. For a stream or export, the total. */
  limit?: number;
  /**
   * The `nextCursor` of the page before.
   *
   * A cursor holds the last entry's place, so new entries and pruning do not shift the pages. One that is
   * damaged or belongs to another order is refused.
   */
  cursor?: string | null;
}

/** Narrows a call to the entries of a tenant. */
export type TenantOptions = Pick<AuditConditions, 'tenantId'>;

/** What `history()` takes besides the record. */
export type HistoryOptions = TenantOptions & Pick<AuditConditions, 'children'>;

export const DEFAULT_LIMIT = 100;
export const MAX_LIMIT = 1000;
const MAX_VALUES = 1000;

function some(check: Check, most = MAX_VALUES): Check {
  return (value, name) =>
    Array.isArray(value) && value.length > most
      ? `${name} has ${value.length} values, and may have ${most}. Split the query.`
      : oneOrList(check)(value, name);
}

const string = must('a string', (value) => typeof value === 'string');
const ids = some(nullable(identifier));

const CONDITION_CHECKS: Record<keyof AuditConditions, Check> = {
  id: some(identifier),
  entityType: nullable(some(must('an entity or its name', Boolean))),
  entityId: anything,
  children: flag,
  event: some(string),
  excludeEvents: some(string),
  kind: some(oneOf(['change', 'event', 'call', 'system'])),
  outcome: some(oneOf(OUTCOMES)),
  severity: some(oneOf(SEVERITIES)),
  userId: ids,
  impersonatorId: ids,
  tenantId: ids,
  ipAddress: some(nullable(string)),
  requestId: ids,
  transactionId: ids,
  batchId: ids,
  from: instant,
  to: instant,
  text: must(
    `a string of at most ${PATTERN_LENGTH} characters`,
    (value) => typeof value === 'string' && value.length <= PATTERN_LENGTH,
  ),
  changed: some(
    must(
      'the name of a field, without quotes, backslashes or control characters',
      (value) => typeof value === 'string' && /^[^"\\\p{Cc}\p{Cs}]{1,255}$/u.test(value),
    ),
    100,
  ),
  filter: must('OData text or a condition from F()', (value) => typeof value === 'string' || isTerm(value)),
};

export const TENANT_IDS = ids;
export const TENANT_CHECK = shape({ tenantId: TENANT_IDS });

export const HISTORY_CHECK = shape({ tenantId: ids, children: flag });

export function criteriaCheck(maxLimit: number): Check {
  return shape({
    ...CONDITION_CHECKS,
    where: some(shape(CONDITION_CHECKS), 10),
    orderBy: string,
    order: oneOf(['asc', 'desc']),
    limit: wholeNumber(1, maxLimit),
    cursor: nullable(text),
  });
}
