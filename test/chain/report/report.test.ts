import { readFileSync } from 'node:fs';
import { AuditQueryService } from 'nestjs-audit-chain';
import type { ReportCriteria, ReportOutcome } from 'nestjs-audit-chain';
import { verifyReceipt, verifyReport } from 'nestjs-audit-chain/verify';
import { DEFAULT_RULES } from '../../../lib/recording/pipeline/row-encoder.js';
import { Trail } from '../../../lib/wiring/trail.js';
import { useApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES } from '../../support/databases.js';
import {
  Customer,
  Draft,
  HOUR,
  K1,
  Visit,
  everything,
  setup,
  signerKey,
  verifierKey,
  write,
} from '../fixtures.js';
import { Intruder } from '../intruder.js';
import { lifecycle, proving, textOf } from '../proofs/support.js';

const reportOf = (t: TestApp, criteria?: ReportCriteria) => textOf(t.query.report(criteria));

/** What a reader sees, with a bar between cells. */
const shown = (html: string) =>
  html
    .replace(/<(script|style)[^]*?<\/\1>/g, '')
    .replace(/<\/t[hd]>/g, '|')
    .replace(/<[^>]*>/g, '')
    .replace(/&#(\d+);/g, (_, code) => String.fromCodePoint(Number(code)));

async function systemEntry(t: TestApp, event: string, description: string, meta: Record<string, unknown>) {
  const { recorder, sealer } = new Trail(t.dataSource, { chain: { keys: [K1] } });
  const facts = { event, description, meta, kind: 'system', hook: null, entityType: '$audit' } as const;
  const row = recorder.encoder.encode(recorder.draft(recorder.stamp(), facts), DEFAULT_RULES);
  await sealer.withHead((head) => head.append(row));
}

/** Two tenants with a customer each. Globex's is erased and held, and old drafts are pruned. */
async function trade(t: TestApp) {
  await write(t, 3, Draft);
  for (const [id, tenantId] of [
    [1, 'acme'],
    [2, 'globex'],
  ] as const) {
    await t.audit.run({ tenantId, userId: `${tenantId}-clerk` }, async () => {
      await t.manager.save(Customer, { id, email: `boss@${tenantId}.example`, plan: { seats: 1 } });
      await t.manager.update(Customer, id, { plan: { seats: 5 } });
    });
  }
  await t.audit.run({ tenantId: 'acme' }, async () => {
    await write(t, 1, Visit);
    await t.audit.record(null, 'refunded', { meta: { reason: 'Ticket 4711', cents: 500 } });
  });
  await lifecycle(t).prune(everything(Draft));
  await lifecycle(t).erase({ entity: Customer, id: 2, reason: 'Request 88' });
  await systemEntry(t, 'hold', 'Lawsuit 12', { entityType: 'Customer', entityId: '2', tenantId: 'globex' });
  const holdId = (await t.entries()).at(-1)!.id;
  await systemEntry(t, 'released', 'Settled', { holdId });
  await systemEntry(t, 'capture_gap', 'The triggers of customer were missing.', {});
  await t.audit.record(null, 'audit.configured', { meta: { entities: ['Customer'] } });
}

describe.each(DATABASES)('a report on %s', (name) => {
  const t = useApp(name, proving);
  beforeAll(() => trade(t));

  test('on the whole trail tells of everything, and holds receipts that verify alone', async () => {
    let outcome: ReportOutcome | undefined;
    const html = await textOf(t.query.report({}, { title: 'Year end', onDone: (made) => (outcome = made) }));
    expect(await verifyReport(html, verifierKey)).toEqual(outcome);
    expect(outcome).toMatchObject({
      title: 'Year end',
      verdict: 'valid',
      checked: 11,
      erased: 1,
      unproven: { light: 1 },
    });
    for (const text of [
      'no tampering was found',
      'Raw SQL, other programs',
      'Customer|create, update, delete, softDelete, restore; sealed in the chain|Personal: email|',
      'plan|{"seats":1}|{"seats":5}|',
      'Reason: Ticket 4711',
      '1 entry of this report|Request 88|',
      '3 entries of the whole trail, from before',
      '|Lawsuit 12\n',
      'Released|Settled',
      '|The triggers of customer were missing.|',
      'Changes of what is audited',
      'recorded in light mode',
      '12 entries: 11 with a receipt, 1 without',
    ]) {
      expect(shown(html)).toContain(text);
    }
    const inside = [...html.matchAll(/class="receipt">(.*)<\/script>/g)].map(([, json]) =>
      verifyReceipt(json, verifierKey),
    );
    expect(inside).toHaveLength(11);
  });

  test('on a tenant says nothing of the others', async () => {
    const html = await reportOf(t, { where: { tenantId: 'acme' } });
    expect(await verifyReport(html, verifierKey)).toMatchObject({ checked: 3, unproven: { light: 1 } });
    expect(shown(html)).toMatch(/Tenant\|acme\|[^]*None has touched these entries[^]*\|Entries from before/);
    expect(html).not.toMatch(/globex|Request 88|Lawsuit|Settled|entries checked|of the whole trail/);
    expect(shown(await reportOf(t, { tenantId: 'globex' }))).toMatch(/Request 88[^]*Lawsuit 12[^]*Settled/);
  });

  test('reads its period as a query does', async () =>
    expect(shown(await reportOf(t, { from: '2020-01-31T10:00+01' }))).toMatch(/From\|2020-01-31 09:00/));

  test('on a record or a period has only what bears on that', async () => {
    const record = shown(await reportOf(t, { entityType: Customer, entityId: 1 }));
    expect(record).toMatch(/Entity\|Customer\|\nRecord\|1\|\nFound\|2 entries/);
    expect(record).not.toMatch(/Draft|Lawsuit|Request 88|from before/);
    const later = await reportOf(t, { from: new Date(Date.now() + 2 * HOUR) });
    expect(shown(later)).toMatch(
      /entities: \["Customer"\][^]*were missing[^]*Lawsuit 12[^]*No entry matches/,
    );
    expect(await verifyReport(later, verifierKey)).toMatchObject({ checked: 0, checkpoint: null });
  });
});

describe('checking a report', () => {
  const t = useApp('sqlite', proving);
  let html: string;
  beforeAll(async () => {
    await trade(t);
    await t.audit.record(null, 'noted', {
      description: 'Zoë\r\n</script><img src=x> \u202e🦊',
      meta: { long: 'x'.repeat(2500) },
    });
    html = await reportOf(t);
  });
  const without = (pattern: RegExp) => () => html.replace(pattern, '');

  test("users' text stays text, in a file that is all ASCII", () => {
    expect(html).toMatch(/^[ -~\n]+$/);
    expect(html).not.toContain('<img');
    expect(shown(html)).toContain('Zoë\n</script><img src=x> U+202E🦊');
    expect(shown(html)).toContain('x and 500 more characters');
  });

  test.each<[string, () => string | Buffer]>([
    ['CRLF and a byte order mark', () => `\uFEFF${html.replaceAll('\n', '\r\n')}`],
    ['UTF-16 that says so', () => Buffer.from(`\uFEFF${html.replace('utf-8', 'UTF-16')}`, 'utf16le')],
    ['UTF-16', () => Buffer.from(`\uFEFF${html}`, 'utf16le')],
    ['UTF-16BE with no mark, and no last newline', () => Buffer.from(html.trimEnd(), 'utf16le').swap16()],
  ])('%s makes no difference', async (_, saved) =>
    expect(await verifyReport(saved(), verifierKey)).toEqual(await verifyReport(html, verifierKey)),
  );

  test.each<[string, () => string, RegExp]>([
    ['a shown value', () => html.replace('<bdi>Ticket 4711', '<bdi>Ticket 4712'), /shows something else/],
    [
      'a value and its receipt',
      () => html.replaceAll('Ticket 4711', 'Ticket 4712'),
      /does not match its leaf/,
    ],
    [
      'a statement and its data',
      () =>
        html
          .replaceAll('Request 88', 'Request 89')
          .replace(/(receipt">.*)/g, (line) => line.replaceAll('Request 89', 'Request 88'))
          .replace(/<article>[^]*/, (rest) => rest.replaceAll('Request 89', 'Request 88')),
      /signature is for another/,
    ],
    ['the style', () => html.replace('</style>', 'td{display:none}</style>'), /shows something else/],
    [
      'an entry that is taken out',
      without(/<script[^>]*"receipt">[^]*?<\/article>\n/),
      /shows something else/,
    ],
    ['text after the end', () => `${html}<p>Approved</p>`, /added after the end/],
    ['the end', without(/<script[^>]*"signature">[^]*/), /cut off/],
    ['its start', () => html.replace('doctype', 'DOCTYPE'), /"Save as" in a browser/],
    ['the summary', () => html.replace('"sections":[', '"sections":[1,'), /summary is damaged/],
  ])('a change of %s is refused with the cause', async (_, change, cause) => {
    expect(change()).not.toBe(html);
    await expect(verifyReport(change(), verifierKey)).rejects.toThrow(cause);
  });

  test('a report cannot be a part of its selection', () => {
    expect(() => t.query.report({ limit: 5 } as never)).toThrow('Leave out limit');
    expect(() => t.query.report({ tenant: 'acme' } as never)).toThrow('Did you mean "tenantId"?');
  });
});

test('a gap that ended before the period is left out of its report', () =>
  withApp('sqlite', proving(), async (t) => {
    await systemEntry(t, 'capture_gap', 'The triggers were missing.', {});
    await systemEntry(t, 'capture_resumed', 'They are back.', {});
    expect(shown(await reportOf(t))).toMatch(/were missing[^]*are back[^]*Erasures/);
    expect(shown(await reportOf(t, { from: new Date(Date.now() + HOUR) }))).toContain(
      'Gaps in capture\nNone',
    );
  }));

describe('a report on a trail that is not sound', () => {
  test('says so, and marks the entries that have no receipt', () =>
    withApp('sqlite', proving(), async (t) => {
      await write(t, 2);
      await t.chain.treeCheckpoint();
      await write(t, 2);
      for (const id of [1, 3]) await new Intruder(t.dataSource).set(id, { userId: 'someone else' });
      const html = await reportOf(t);
      expect(await verifyReport(html, verifierKey)).toMatchObject({
        verdict: 'failed',
        checked: 1,
        unproven: { altered: 1, uncovered: 2 },
      });
      expect(shown(html)).toMatch(/FAILED verification[^]*entry_altered\|Entry 1 [^]*was ALTERED/);
    }));

  test('does not call a missing key tampering', () =>
    withApp('sqlite', proving(), async (t) => {
      await write(t, 1);
      await t.chain.treeCheckpoint();
      const tool = new AuditQueryService(new Trail(t.dataSource, { chain: { checkpoints: { signerKey } } }));
      const html = await textOf(tool.report());
      expect(await verifyReport(html, verifierKey)).toMatchObject({ verdict: 'unchecked', checked: 1 });
      expect(shown(html)).toContain('made outside the application');
    }));

  test('is not begun without a key', () =>
    withApp('sqlite', setup(), (t) => expect(reportOf(t)).rejects.toThrow('signerKey')));
});

// Reports are checked by writing them again. If this fails, so does every report that was handed over.
test('a report in version 1 still verifies', async () => {
  const report = readFileSync(new URL('./report-v1.txt', import.meta.url));
  const key = 'example.com/audit+53abafb9+Abm4+wbGkSwxTqNC13HViC5ItTEZEEnqXbmXzNQVqu8V';
  expect(await verifyReport(report, key)).toMatchObject({ title: 'Orders, 2026', checked: 10, erased: 1 });
});
