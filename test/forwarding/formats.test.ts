import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { EcsFlat, EcsVersion } from '@elastic/ecs';
import { CloudEvent, HTTP } from 'cloudevents';
import { jsonLinesSink, loggerSink, natsSink, verifyWebhook, webhookSink } from 'nestjs-audit-chain';
import type { AuditCloudEvent, EcsDocument } from 'nestjs-audit-chain';
import { withApp } from '../support/app.js';
import { Invoice, SECRET, Visit, forwardingTo, startReceiver } from './fixtures.js';

const TRACE = { traceId: 'a1'.repeat(16), spanId: 'b2'.repeat(8) };
const parse = (lines: string) =>
  lines
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

/** Plays a little of everything, and returns what each built-in sink and an export made of it. */
async function play<Item>(format: 'ecs' | 'cloudevents') {
  const texts = { lines: '', logger: '', nats: '', exported: '' };
  const requests: { headers: IncomingHttpHeaders; body: string }[] = [];
  const receiver = await startReceiver(({ headers }, body, response) => {
    requests.push({ headers, body: String(body) });
    response.end();
  });
  const publish = async (_: string, payload: Uint8Array) => (
    (texts.nats += `${Buffer.from(payload)}\n`),
    { stream: 's' }
  );
  const sinks = [
    jsonLinesSink(new Writable({ write: (chunk, _, done) => ((texts.lines += chunk), done()) }), { format }),
    loggerSink({ log: (line) => (texts.logger += `${line}\n`) }, { format }),
    natsSink({ jetstream: { publish }, format }),
    webhookSink({ url: receiver.url, secret: SECRET, format }),
  ];
  await withApp('sqlite', forwardingTo(sinks), async (t) => {
    const who = {
      userId: 7,
      tenantId: 'north',
      ipAddress: '::ffff:192.0.2.1',
      path: '/invoices',
      reason: 'Ticket 1',
    };
    await t.audit.run({ ...who, context: TRACE }, () => t.manager.insert(Invoice, { id: 1, note: 'é' }));
    await t.audit.run({ userId: 7, impersonatorId: 1, ipAddress: 'unknown' }, () =>
      t.audit.record(null, 'sign\nin', { outcome: 'denied', severity: 'security' }),
    );
    await t.audit.recordCall({ url: 'https://example.com/a', statusCode: 200, durationMs: 1.5 });
    await t.chain.seal();
    await t.manager.insert(Visit, { id: 1 });
    texts.exported = await text(t.query.export({ order: 'asc' }, { format }));
  });
  await receiver.close();
  const posted = requests.flatMap((request) => verifyWebhook<EcsDocument>({ ...request, secret: SECRET }));
  return {
    items: parse(texts.lines) as Item[],
    others: [texts.logger, texts.nats, texts.exported].map(parse).concat([posted]),
    requests,
  };
}

function leaves(value: object, path = ''): [string, unknown][] {
  return Object.entries(value).flatMap(([key, member]) =>
    typeof member === 'object' && !Array.isArray(member)
      ? leaves(member, `${path}${key}.`)
      : [[path + key, member]],
  );
}

interface Field {
  type: string;
  normalize: readonly string[];
  allowed_values?: readonly { name: string; expected_event_types?: readonly string[] }[];
}
const FIELDS = EcsFlat as unknown as Record<string, Field | undefined>;

function fits(field: Field | undefined, value: unknown): boolean {
  if (!field || field.normalize.includes('array') !== Array.isArray(value)) return false;
  return [value].flat().every((item) => {
    if (field.allowed_values) return field.allowed_values.some(({ name }) => name === item);
    if (field.type === 'long') return Number.isInteger(item);
    if (field.type === 'date') return new Date(item as string).toJSON() === item;
    return field.type === 'ip' ? isIP(item as string) > 0 : typeof item === 'string';
  });
}

test('every sink and the export write documents that fit the Elastic Common Schema', async () => {
  const { items, others } = await play<EcsDocument>('ecs');
  expect(items).toHaveLength(4);
  for (const other of others) expect(other).toEqual(items);
  for (const { audit, ...standard } of items) {
    expect(leaves(standard).filter(([name, value]) => !fits(FIELDS[name], value))).toEqual([]);
    expect(
      Object.values(audit)
        .flat()
        .filter((value) => typeof value === 'object'),
    ).toEqual([]);
    const category = FIELDS['event.category']!.allowed_values!.find(
      ({ name }) => name === standard.event.category[0],
    );
    expect(category!.expected_event_types).toContain(standard.event.type[0]);
  }
  expect(items).toMatchObject([
    {
      ecs: { version: EcsVersion },
      event: { action: 'created', outcome: 'success', sequence: 1, reason: 'Ticket 1' },
      user: { id: '7' },
      organization: { id: 'north' },
      source: { ip: '192.0.2.1' },
      url: { path: '/invoices' },
      trace: { id: TRACE.traceId },
      audit: { entity_type: 'Invoice', entity_id: '1', new_values: '{"id":1,"note":"é"}' },
    },
    {
      event: { type: ['denied'], outcome: 'failure' },
      user: { id: '1', effective: { id: '7' } },
      source: { address: 'unknown' },
    },
    {
      url: { full: 'https://example.com/a' },
      http: { response: { status_code: 200 } },
      event: { duration: 1_500_000 },
    },
    { audit: { chained: false } },
  ]);
});

test('every sink and the export write events that the CloudEvents SDK takes', async () => {
  const { items, others, requests } = await play<AuditCloudEvent>('cloudevents');
  for (const other of others) expect(other).toEqual(items);
  for (const item of items) expect(new CloudEvent(item).validate()).toBe(true);
  const received = requests.flatMap((request) => HTTP.toEvent(request));
  expect(received.map(({ id }) => id)).toEqual(items.map(({ data }) => data.uid));
  expect(items).toMatchObject([
    {
      type: 'audit.change.created',
      subject: 'Invoice/1',
      sequence: '0000000000000001',
      tenantid: 'north',
      traceparent: `00-${TRACE.traceId}-${TRACE.spanId}-00`,
      data: { userId: '7', newValues: { id: 1, note: 'é' } },
    },
    { type: 'audit.event.sign\uFFFDin', data: { event: 'sign\nin' } },
    { data: { kind: 'call' } },
    { subject: 'Visit/1' },
  ]);
});

test('a sink refuses a format that it does not know', () => {
  expect(() => jsonLinesSink(process.stdout, { format: 'cef' as 'ecs' })).toThrow(
    /format must be one of 'json', 'ecs'/,
  );
});
