import { readFileSync } from 'node:fs';
import type { Page } from 'playwright-core';
import { verifyReceipt, verifyReport } from 'nestjs-audit-chain/verify';
import { signerKey, verifierKey } from '../chain/fixtures.js';
import { Intruder } from '../chain/intruder.js';
import { useApp, withApp } from '../support/app.js';
import type { TestApp } from '../support/app.js';
import { inChromium } from './browser.js';
import { Order, get, shop } from './shop.js';

const MARKUP = '</script><img src=x onerror="document.title=1">';
const ACME = { 'x-tenant': 'acme' };
const proving = () => shop({ audit: { chain: { checkpoints: { signerKey } } } });

async function trade(t: TestApp) {
  await t.audit.run({ tenantId: 'acme' }, () => t.manager.insert(Order, { id: 1, note: MARKUP }));
  await t.audit.run({ tenantId: 'globex' }, () => t.manager.insert(Order, { id: 2 }));
  await t.chain.seal();
}

describe("a tenant's reader", () => {
  const t = useApp('sqlite', proving);
  beforeAll(() => trade(t));

  it("gets the receipt of the tenant's entry, and of no other", async () => {
    const { body } = await get(t, 'receipt', { id: '1' }, ACME);
    expect(verifyReceipt(body, verifierKey).entry.tenantId).toBe('acme');
    expect(await get(t, 'receipt', { id: '2' }, ACME)).toMatchObject({ status: 404 });
    const all = await get(t, 'export', { format: 'receipts' }, ACME);
    expect(all.body).toBe(`${JSON.stringify(body)}\n`);
  });

  it('gets a report on that tenant alone, as a download that is recorded', async () => {
    const { body, headers } = await get(t, 'export', { format: 'report', entityType: 'Order' }, ACME);
    expect(headers.get('content-disposition')).toMatch(/^attachment; filename=".*\.report\.html"$/);
    expect(await verifyReport(body, verifierKey)).toMatchObject({ checked: 1 });
    expect(body).not.toMatch(/globex|entries checked/);
    expect((await t.entries()).at(-1)).toMatchObject({ event: 'audit.exported', meta: { format: 'report' } });
  });

  it("is not told of others' findings", async () => {
    await t.audit.run({ tenantId: 'globex' }, () => t.manager.insert(Order, { id: 3 }));
    await t.audit.run({ tenantId: 'acme' }, () => t.manager.insert(Order, { id: 4 }));
    const [theirs, own] = (await t.entries()).slice(-2);
    await new Intruder(t.dataSource).set(Number(theirs.id), { userId: 'someone else' });
    const refusals = [await get(t, 'receipt', { id: own.id }, ACME), await get(t, 'receipt', { id: own.id })];
    expect(refusals.map(({ status, body }) => [status, /entry_altered/.test(body.error.message)])).toEqual([
      [409, false],
      [409, true],
    ]);
  });
});

it('a viewer with no checkpoint key says what proofs need', () =>
  withApp('sqlite', shop(), async (t) => {
    await trade(t);
    expect((await get(t, 'proofs')).body).toEqual({ available: false });
    for (const reply of [
      await get(t, 'receipt', { id: '1' }),
      await get(t, 'export', { format: 'report' }),
    ]) {
      expect(reply).toMatchObject({ status: 501, body: { error: { code: 'proofs_off' } } });
    }
  }));

inChromium('proofs on the page', (open) => {
  const t = useApp('sqlite', proving);
  beforeAll(() => trade(t));

  async function download(page: Page, text: RegExp): Promise<Buffer> {
    const [file] = await Promise.all([page.waitForEvent('download'), page.getByText(text).click()]);
    return readFileSync(await file.path());
  }

  it("an entry's receipt is downloaded, and a refusal is shown", async () => {
    const page = await open(`${t.url}/audit#/?entry=1`);
    expect(verifyReceipt(await download(page, /^Download receipt$/), verifierKey).entry.id).toBe('1');
    await new Intruder(t.dataSource).set(1, { userId: 'someone else' });
    await page.getByText('Download receipt').click();
    expect(await page.locator('dialog .callout.bad').last().innerText()).toContain('it was altered');
    await new Intruder(t.dataSource).set(1, { userId: null });
  });

  it("a record's report is downloaded, shows markup as text, and asks for nothing", async () => {
    const page = await open(`${t.url}/audit#/record?entityType=Order&entityId=1`);
    await page.getByText('Export', { exact: true }).click();
    const report = await download(page, /^Report/);
    expect(await verifyReport(report, verifierKey)).toMatchObject({ checked: 1 });
    const reader = await page.context().newPage();
    const asked: string[] = [];
    reader.on('request', (sent) => asked.push(sent.url()));
    await reader.setContent(report.toString());
    expect(await reader.locator('article').innerText()).toContain(MARKUP);
    expect([await reader.title(), await reader.locator('img').count(), asked]).toEqual([
      'Audit report',
      0,
      [],
    ]);
  });
});
