import type { RequestListener } from 'node:http';
import {
  entitySchema,
  F,
  odata,
  type ODataClientOptions,
  type ODataQuery,
  ODataRequestError,
  ODataSyntaxError,
  SchemaValidationError,
} from 'nestjs-audit-chain/odata';
import { listen, type Loopback } from './loopback.js';

let handler: RequestListener;
let server: Loopback;
let other: Loopback;

beforeEach(async () => {
  server = await listen((request, response) => handler(request, response));
  other = await listen((_request, response) => response.end('{"value":[]}'));
  serve({ value: [] });
});
afterEach(() => Promise.all([server.close(), other.close()]));

/** Answers the nth request with the nth body, and any after that with the last. */
function serve(...bodies: unknown[]): void {
  handler = (_request, response) =>
    response.end(JSON.stringify(bodies[server.requests.length - 1] ?? bodies.at(-1)));
}

const page = (value: number[], next?: unknown): object => ({ value, '@odata.nextLink': next });
const orders = (options?: ODataClientOptions): ODataQuery<number> =>
  odata(`${server.origin}/svc`, options).from<number>('Orders');

describe('requests', () => {
  it("encode the options and keep the root's parameters", async () => {
    const query = odata(`${server.origin}/svc/?client=1#top`).from('Orders');
    await query
      .filter('a eq 1 or b')
      .filterBy(F('c').eq(') +&#'))
      .orderBy('a desc')
      .orderBy('b')
      .top(2)
      .skip(0)
      .list();
    expect(server.requests).toEqual([
      '/svc/Orders?client=1&$filter=(a%20eq%201%20or%20b)%20and%20(c%20eq%20%27)%20%2B%26%23%27)&$orderby=a%20desc%2Cb&$top=2&$skip=0',
    ]);
  });

  it('carry text unchanged when there is no schema', () => {
    const text = " substringof('x', Name) eq  true) ";
    expect(new URL(orders().filter(text).toUrl()).searchParams.get('$filter')).toBe(text);
  });

  it('do not change the query that they were derived from', () => {
    const base = orders().filter(' ');
    base.filter('a').top(1);
    expect(base.toUrl()).toBe(`${server.origin}/svc/Orders`);
  });

  it('go through the given fetch, with the headers, on every page', async () => {
    serve(page([1], 'Orders?p=2'), page([2]));
    const sent: unknown[] = [];
    await orders({
      headers: { 'X-Key': 'k' },
      fetch: (url, init) => {
        sent.push(init.headers);
        return fetch(url, init);
      },
    }).list();
    expect(sent).toEqual(Array(2).fill({ accept: 'application/json', 'x-key': 'k' }));
  });

  it('keep a key inside its brackets', async () => {
    await orders().get("a')/../B?x");
    expect(server.requests).toEqual(["/svc/Orders('a'')%2F..%2FB%3Fx')"]);
  });

  it.each<[string, (query: ODataQuery<number>) => ODataQuery<number>]>([
    ['filter', (query) => query.filter('Totl gt 1')],
    ['filterBy', (query) => query.filterBy(F('Totl').gt(1))],
    ['orderBy', (query) => query.orderBy('Id, Totl desc')],
    ['select', (query) => query.select('Id, Totl')],
    ['expand', (query) => query.expand('Totl')],
  ])('are not sent with an unknown field in %s', async (_name, step) => {
    const query = step(orders()).withSchema(entitySchema('Id', 'Total'));
    await expect(query.list()).rejects.toThrow(SchemaValidationError);
    await expect(query.count()).rejects.toMatchObject({ field: 'Totl' });
    expect(server.requests).toEqual([]);
  });

  it.each(['true) or (true', "a eq 'x", '(a', `a in ["'"]) or (b in ["'"]`])(
    'are not sent when %s would undo another filter',
    async (text) => {
      await expect(orders().filter(text).filter('Tenant eq 1').list()).rejects.toThrow(ODataSyntaxError);
      expect(server.requests).toEqual([]);
    },
  );

  it.each<[string, () => unknown]>([
    ['not an http or https URL', () => odata('/svc')],
    ['holds credentials', () => odata(server.origin.replace('//', '//me:pw@'))],
    ['maxPages is 0', () => orders({ maxPages: 0 })],
    ['not an entity set', () => odata(server.origin).from('../admin')],
    ['whole number', () => orders().top(-1)],
    ['whole number', () => orders().skip(1.5)],
    ['did not get a string', () => orders().filter(undefined as never)],
    ['did not get a condition', () => orders().filterBy('a' as never)],
    ['surrogate', () => orders().filter("a eq '\ud800'").toUrl()],
  ])('refuse bad input: %s', (message, act) => {
    expect(act).toThrow(message);
  });

  it('never drop a filter to get by key', async () => {
    await expect(orders().filter('Tenant eq 1').get(1)).rejects.toThrow('cannot apply a filter');
  });
});

describe('paging', () => {
  it('follows absolute, relative and 4.01 links, past an empty page', async () => {
    serve(
      page([1], `${server.origin}/svc/Orders?p=2`),
      page([], 'Orders?p=3'),
      { value: [2], '@nextLink': '?p=4' },
      page([3], null),
    );
    expect(await orders().list()).toEqual([1, 2, 3]);
    expect(server.requests).toEqual(['', '?p=2', '?p=3', '?p=4'].map((query) => `/svc/Orders${query}`));
  });

  it('resolves a relative link against a context URL on the same origin only', async () => {
    serve(
      { ...page([1], 'A?p=2'), '@odata.context': '../v2/$metadata#A' },
      { ...page([2], 'A?p=3'), '@odata.context': `${other.origin}/$metadata#A` },
      page([3]),
    );
    await orders().list();
    expect(server.requests.slice(1)).toEqual(['/v2/A?p=2', '/v2/A?p=3']);
  });

  it.each(['odata.nextLink', '__next', 'value@odata.nextLink'])('follows a link named %s', async (name) => {
    serve({ value: [1], [name]: '?p=2' }, { value: [2] });
    expect(await orders().list()).toEqual([1, 2]);
  });

  it('stops at top', async () => {
    serve(page([1, 2], '?p=2'), page([3, 4], '?p=3'));
    expect(await orders().top(3).list()).toEqual([1, 2, 3]);
    expect(server.requests).toHaveLength(2);
  });

  it('asks for a page only when the stream needs it, and stops on abort', async () => {
    serve(page([1], '?p=2'));
    const controller = new AbortController();
    const stream = orders().stream({ signal: controller.signal });
    expect((await stream.next()).value).toBe(1);
    controller.abort();
    await expect(stream.next()).rejects.toMatchObject({ name: 'AbortError' });
    expect(server.requests).toHaveLength(1);
  });

  it.each<[string, () => string]>([
    ['another port', () => other.origin],
    ['another port, with no scheme', () => other.origin.replace('http:', '')],
    ['another scheme', () => server.origin.replace('http:', 'https:')],
    ['a blob', () => `blob:${server.origin}/id`],
  ])('refuses a link to %s', async (_name, link) => {
    serve(page([1], link()));
    await expect(orders().list()).rejects.toMatchObject({ name: 'ODataResponseError', code: 'cross_origin' });
    expect(other.requests).toEqual([]);
  });

  it('refuses links that go round', async () => {
    serve(page([1], '?p=2'), page([2], '?p=3'), page([3], '?p=2#again'));
    await expect(orders().list()).rejects.toMatchObject({ code: 'loop' });
    expect(server.requests).toHaveLength(3);
  });

  it('reads maxPages pages and no more', async () => {
    serve(page([1], '?p=2'), page([2], '?p=3'), page([3]));
    await expect(orders({ maxPages: 2 }).list()).rejects.toMatchObject({ code: 'too_many_pages' });
    expect(server.requests).toHaveLength(2);
  });
});

describe('responses', () => {
  it('may redirect within the origin', async () => {
    handler = (request, response) =>
      request.url === '/v2'
        ? response.end('{"value":[1]}')
        : response.writeHead(307, { location: '/v2' }).end();
    expect(await orders().list()).toEqual([1]);
  });

  it.each<[string, () => string]>([
    ['cross_origin', () => other.origin],
    ['loop', () => '/again'],
  ])('fail with %s on a bad redirect', async (code, location) => {
    handler = (_request, response) => response.writeHead(302, { location: location() }).end();
    await expect(orders().list()).rejects.toMatchObject({ code });
    expect(other.requests).toEqual([]);
  });

  it("give the service's own error, without the query", async () => {
    handler = (_request, response) => response.writeHead(400).end('{"error":{"code":"E1","message":"No."}}');
    const result = orders().filter("Name eq 'private'").list();
    await expect(result).rejects.toThrow(ODataRequestError);
    await expect(result).rejects.toMatchObject({
      status: 400,
      code: 'E1',
      message: `GET ${server.origin}/svc/Orders failed with status 400: No.`,
    });
  });

  it('keep an error body that is not JSON', async () => {
    handler = (_request, response) => response.writeHead(502).end('<h1>Down</h1>');
    await expect(orders().list()).rejects.toMatchObject({ status: 502, body: '<h1>Down</h1>' });
  });

  it.each(['<html>', [[1]], { d: { results: [] } }, page([], 7), page([], 'http://')])(
    'are refused when malformed: %j',
    async (body) => {
      serve(body);
      await expect(orders().list()).rejects.toMatchObject({ code: 'malformed' });
    },
  );

  it('give null for no first record, and a count sent as text', async () => {
    serve({ value: [], '@odata.count': '12' });
    expect([await orders().first(), await orders().count()]).toEqual([null, 12]);
  });
});
