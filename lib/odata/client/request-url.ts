import { isTerm, type Term } from '../builder/term.js';
import { toLiteral, type Scalar } from '../builder/values.js';
import type { ODataSchema } from '../schema/entity-schema.js';
import { formatExpression } from '../syntax/format.js';
import type { ParseLimits } from '../syntax/limits.js';
import { ODataSyntaxError } from '../syntax/syntax-error.js';
import { isName } from '../syntax/vocabulary.js';
import { excerpt } from '../syntax/wording.js';

/** A record's key: one value, or the parts of a composite key by name. */
export type EntityKey = Scalar | Term | Readonly<Record<string, Scalar | Term>>;

export interface QueryState {
  readonly path: string;
  readonly schema?: ODataSchema;
  readonly limits?: ParseLimits;
  readonly filters: readonly string[];
  readonly orderBy: readonly string[];
  readonly select: readonly string[];
  readonly expand: readonly string[];
  readonly top?: number;
  readonly skip?: number;
  readonly count?: true;
}

export function validate({ schema, limits, filters, orderBy, select, expand }: QueryState): void {
  if (!schema) return;
  for (const text of filters) schema.validateFilter(text, limits);
  for (const text of orderBy) schema.validateOrderBy(text, limits);
  for (const path of [...select, ...expand].flatMap((list) => list.split(','))) {
    if (path.trim() !== '*') schema.validateField(path.trim());
  }
}

export function requestUrl(root: URL, state: QueryState): URL {
  const options = {
    $filter: state.filters.length > 1 ? state.filters.map(bracket).join(' and ') : state.filters[0],
    $orderby: state.orderBy.join(','),
    $select: state.select.join(','),
    $expand: state.expand.join(','),
    $top: state.top,
    $skip: state.skip,
    $count: state.count,
  };
  // Not URLSearchParams: it writes a space as +, which OData reads as a plus sign.
  const query = Object.entries(options)
    .filter(([, value]) => value !== undefined && value !== '')
    .map(([name, value]) => `${name}=${encode(String(value))}`);
  const url = new URL(root);
  url.pathname = `${root.pathname.replace(/\/$/, '')}/${state.path}`;
  url.search = [root.search.slice(1), ...query].filter(Boolean).join('&');
  return url;
}

export function encodePath(path: string): string {
  const segments = typeof path === 'string' ? path.replace(/^\//, '').split('/') : [''];
  if (segments.some((segment) => /^\.{0,2}$/.test(segment))) {
    throw new TypeError(
      `${excerpt(String(path))} is not an entity set. Give one below the service's root, like 'Orders' or 'Customers(7)/Orders'.`,
    );
  }
  // These have a meaning in a resource path, as in Rates(From='EUR',To='USD').
  return segments.map((segment) => encode(segment).replace(/%(?:24|2C|3D)/g, decodeURIComponent)).join('/');
}

export function encodeKey(key: EntityKey): string {
  const part = (value: unknown): string => encode(formatExpression(toLiteral(value)));
  if (isTerm(key) || Object.prototype.toString.call(key) !== '[object Object]') return `(${part(key)})`;
  const parts = Object.entries(key as object);
  if (parts.length === 0 || !parts.every(([name]) => isName(name))) {
    throw new TypeError(
      'A composite key needs field names and values. Give it like { OrderID: 7, Line: 2 }.',
    );
  }
  return `(${parts.map(([name, value]) => `${encode(name)}=${part(value)}`).join(',')})`;
}

function encode(text: string): string {
  if (/\p{Surrogate}/u.test(text)) {
    throw new TypeError(
      `${excerpt(text)} holds half a surrogate pair, which no URL can. Mend it with toWellFormed().`,
    );
  }
  return encodeURIComponent(text);
}

/** Text such as `a) or (b` would break out of its brackets and undo the filters that it is joined with. */
function bracket(filter: string): string {
  const refuse = (position: number): never => {
    throw new ODataSyntaxError(
      '$filter',
      position,
      'A bracket or quote has no partner, so this filter cannot be joined with another. Close it or remove it.',
    );
  };
  const open: number[] = [];
  for (const { 0: token, index } of filter.matchAll(/'[^']*'|"(?:[^"\\]|\\.)*"|['"()]/gs)) {
    if (token === '(') open.push(index);
    else if (token === ')' ? open.pop() === undefined : token.length === 1) refuse(index);
  }
  return open[0] === undefined ? `(${filter})` : refuse(open[0]);
}
