import { conditionNode, type Condition } from '../builder/condition.js';
import type { ODataSchema } from '../schema/entity-schema.js';
import { formatExpression } from '../syntax/format.js';
import type { ParseLimits } from '../syntax/limits.js';
import { annotation, readPages } from './paging.js';
import { encodeKey, requestUrl, validate, type EntityKey, type QueryState } from './request-url.js';
import { getJson, malformed, type Connection } from './transport.js';

/** Options of the methods that send requests. */
export interface ODataRequestOptions {
  /** Stops the request, and those for further pages. */
  readonly signal?: AbortSignal;
}

/** A query on one entity set. Each step returns a new query, so one can be the base of many. */
export class ODataQuery<T = Record<string, unknown>> {
  /** Use `odata(url).from(name)`. */
  constructor(
    private readonly connection: Connection,
    private readonly state: QueryState,
  ) {}

  /** Checks the whole query against the schema before any request. Without one, text is sent unchanged. */
  withSchema(schema: ODataSchema, limits?: ParseLimits): ODataQuery<T> {
    return this.with({ schema, limits });
  }

  /** Adds a `$filter` as text. Several filters must all hold. Blank text adds nothing. */
  filter(text: string): ODataQuery<T> {
    return this.append('filters', 'filter', [text]);
  }

  /** Adds a filter made with `F()`. */
  filterBy(condition: Condition): ODataQuery<T> {
    return this.filter(formatExpression(conditionNode(condition, 'filterBy()')));
  }

  /** Adds sort keys, such as `'Date desc, Id'`, after any given before. */
  orderBy(...keys: readonly string[]): ODataQuery<T> {
    return this.append('orderBy', 'orderBy', keys);
  }

  /** Asks for these fields only. */
  select(...fields: readonly string[]): ODataQuery<T> {
    return this.append('select', 'select', fields);
  }

  /** Includes related records. With a schema, each must be a plain path, with no nested options. */
  expand(...relations: readonly string[]): ODataQuery<T> {
    return this.append('expand', 'expand', relations);
  }

  /** Returns at most this many records, over all pages. */
  top(count: number): ODataQuery<T> {
    return this.with({ top: wholeNumber(count, 'top') });
  }

  /** Leaves out this many records at the start. */
  skip(count: number): ODataQuery<T> {
    return this.with({ skip: wholeNumber(count, 'skip') });
  }

  /** The URL of the first page, validated. */
  toUrl(): string {
    return this.url().href;
  }

  /** All matching records, following `@odata.nextLink` on the same origin. */
  async list(options?: ODataRequestOptions): Promise<T[]> {
    const records: T[] = [];
    for await (const record of this.stream(options)) records.push(record);
    return records;
  }

  /** The same records as {@link list}, with one page in memory at a time. */
  async *stream({ signal }: ODataRequestOptions = {}): AsyncGenerator<T, void> {
    for await (const page of readPages(this.connection, this.url(), this.state.top ?? Infinity, signal)) {
      yield* page as T[];
    }
  }

  /** The first matching record, or `null`. */
  async first(options?: ODataRequestOptions): Promise<T | null> {
    const [record] = await this.top(Math.min(this.state.top ?? 1, 1)).list(options);
    return record ?? null;
  }

  /** How many records match the filters, whatever `top` and `skip` say. */
  async count({ signal }: ODataRequestOptions = {}): Promise<number> {
    const request = this.url({ count: true, top: 0, skip: undefined, orderBy: [], select: [], expand: [] });
    const { body, url } = await getJson(this.connection, request, signal);
    const count = annotation(body, 'count');
    if (typeof count === 'number') return count;
    if (typeof count === 'string' && /^\d+$/.test(count)) return Number(count);
    throw malformed(url, 'has no "@odata.count"');
  }

  /** One record by its key. A missing one is an `ODataRequestError` with status 404. */
  async get(key: EntityKey, { signal }: ODataRequestOptions = {}): Promise<T> {
    // Dropping the filter would hand out a record that the query was meant to hide.
    if (this.state.filters.length > 0) {
      throw new TypeError('get() cannot apply a filter. Put the key in the filter and call first().');
    }
    const path = this.state.path + encodeKey(key);
    const request = this.url({ path, top: undefined, skip: undefined, orderBy: [] });
    return (await getJson(this.connection, request, signal)).body as T;
  }

  private url(overrides?: Partial<QueryState>): URL {
    validate(this.state);
    return requestUrl(this.connection.root, { ...this.state, ...overrides });
  }

  private append(
    list: 'filters' | 'orderBy' | 'select' | 'expand',
    method: string,
    texts: readonly string[],
  ): ODataQuery<T> {
    if (!texts.every((text) => typeof text === 'string')) {
      throw new TypeError(`${method}() did not get a string. Give text, or pass a condition to filterBy().`);
    }
    return this.with({ [list]: [...this.state[list], ...texts.filter((text) => text.trim() !== '')] });
  }

  private with(changes: Partial<QueryState>): ODataQuery<T> {
    return new ODataQuery(this.connection, { ...this.state, ...changes });
  }
}

function wholeNumber(count: number, method: string): number {
  if (Number.isSafeInteger(count) && count >= 0) return count;
  throw new RangeError(`${method}() got ${String(count)}. Give a whole number of 0 or more.`);
}
