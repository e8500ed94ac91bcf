import { jest } from '@jest/globals';
import type { Page } from 'playwright-core';
import { eventually, useApp } from '../support/app.js';
import { inChromium } from './browser.js';
import { OrderLine, Refund } from './made-up-trade.js';
import { Customer, get, Order, Product, shop } from './shop.js';

function shows(page: Page, selector: string, texts: unknown[]) {
  return eventually(async () => {
    const found = await page.locator(selector).allInnerTexts();
    expect(found.map((text) => text.replace(/\s+/g, ' ').trim())).toEqual(texts);
  });
}

/** AUDIT_TEST_SCREENSHOTS names a folder for a picture of each page. */
async function picture(page: Page, name: string) {
  const folder = process.env.AUDIT_TEST_SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/${name}.png` });
}

inChromium('the page, as an auditor uses it', (open) => {
  const asked: unknown[] = [];
  const t = useApp('sqlite', () =>
    shop(
      { entities: [Order, Customer, Product, OrderLine, Refund] },
      {
        authorize: ({ headers }) => ('x-tenant' in headers ? { tenantId: headers['x-tenant'] } : true),
        names(type, ids, { tenantId }) {
          asked.push([type, ids, tenantId]);
          if (type === 'Refund') throw new Error('No such table');
          if (type === 'user') return ids.map((id) => `<b>Desk ${id}</b>`);
          return type === 'Order' ? new Map([[3, `for ${tenantId}`]]) : undefined;
        },
      },
    ),
  );
  const at = (place = '') => `${t.url}/audit#/${place}`;

  beforeAll(async () => {
    const { audit, manager } = t;
    const doNotFake = [
      'nextTick',
      'queueMicrotask',
      'setImmediate',
      'clearImmediate',
      'setTimeout',
      'clearTimeout',
      'setInterval',
      'clearInterval',
      'hrtime',
      'performance',
    ] as const;
    jest.useFakeTimers({ doNotFake: [...doNotFake] });
    // In Tokyo these are 23:30 on the 9th, and 00:30 and 14:10 on the 10th.
    for (const [id, time] of ['2020-03-09T14:30Z', '2020-03-09T15:30Z', '2020-03-10T05:10Z'].entries()) {
      jest.setSystemTime(new Date(time));
      await audit.run({ userId: 'old', tenantId: 'south' }, () =>
        manager.insert(Customer, { id, email: 'c@example.com' }),
      );
    }
    jest.useRealTimers();
    await audit.run({ userId: '7', tenantId: 'north' }, async () => {
      await manager.insert(Order, [{ id: 3 }, { id: 30 }]);
      await manager.insert(OrderLine, { order: { id: 3 }, sku: 'MUG', quantity: 1 });
      await audit.because('Asked for two', () => manager.update(OrderLine, 1, { quantity: 2 }));
      await audit.because('Ticket 4711', () => manager.insert(Refund, { order: { id: 3 }, amount: '5' }));
    });
    await t.chain.seal();
  });

  it('shows a record with its children, their reasons, and names', async () => {
    const page = await open(at('record?entityType=Order&entityId=3'));
    await shows(page, '.timeline .child .step-head a', ['Refund 1', 'OrderLine 1', 'OrderLine 1']);
    await shows(page, '.reason', ['Reason Ticket 4711', 'Reason Asked for two']);
    await shows(page, 'h1', ['Order 3 for north']);
    await shows(page, '.timeline > li:first-child .step-aside span', ['<b>Desk 7</b>']);
    await picture(page, 'record');
    await page.getByLabel('With its children').click();
    await shows(page, '.timeline .badge', ['created']);
  });

  it('asks for no names outside the tenant, and stores none', async () => {
    asked.length = 0;
    await get(t, 'entries', {}, { 'x-tenant': 'south' });
    expect(asked).toEqual([
      ['user', ['old'], 'south'],
      ['Customer', ['2', '1', '0'], 'south'],
    ]);
    const query = { entityType: 'Order', entityId: '3', children: 'true' };
    expect((await get(t, 'entries', query, { 'x-tenant': 'south' })).body.value).toEqual([]);
    expect((await get(t, 'check', { id: '4' }, { 'x-tenant': 'south' })).status).toBe(404);
    expect((await get(t, 'types', {}, { 'x-tenant': 'south' })).body.types).toEqual(['Customer']);
    expect(await t.query.count({ text: 'Desk' })).toBe(0);
  });

  it('finds a record by its name and a type in any case, and hints at a near miss', async () => {
    const page = await open(at());
    const search = async (label: string, text: string) => {
      await page.getByLabel(label, { exact: true }).fill(text);
      await page.keyboard.press('Enter');
    };
    await search('Search', 'order 3');
    await shows(page, 'td.record', ['Order 3 for north']);
    await shows(page, '.chart h2', ['1 entry matches these filters']);
    await picture(page, 'search');
    await page.goto(at('?entityType=CUSTOMER'));
    await shows(page, 'td.record', ['Customer 2', 'Customer 1', 'Customer 0']);
    await shows(page, '.chart h2', ['3 entries match these filters']);
    expect(await page.locator('.bars a:not(.none)').count()).toBe(1);
    await picture(page, 'older');
    await search('Type', 'Custmer');
    await shows(page, '.notice p', ['No entry has that type. Did you mean "Customer"?']);
  });

  it("filters by a day and a time of day in the reader's zone", async () => {
    const page = await open(at(), { timezoneId: 'Asia/Tokyo' });
    await page.clock.setFixedTime(new Date('2020-03-10T16:00Z'));
    await page.getByRole('button', { name: 'Time: UTC' }).click();
    await page.getByLabel('Period').selectOption('Yesterday');
    await shows(page, 'td.record', ['Customer 2', 'Customer 1']);
    await shows(page, '.chart h2', ['2 entries on 2020-03-10']);
    const bars = await page
      .locator('.bars a:not(.none)')
      .evaluateAll((all) => all.map((bar) => bar.getAttribute('title')));
    expect(bars).toEqual(['2020-03-10 00:00: 1 entry', '2020-03-10 14:00: 1 entry']);
    await page.getByLabel('From, time of day').fill('14:00');
    await page.getByLabel('To, time of day').fill('14:10');
    await page.getByRole('button', { name: 'Search' }).click();
    await shows(page, 'td.record', ['Customer 2']);
    await shows(page, '.chart h2', ['1 entry on 2020-03-10 from 14:00 to 14:10']);
    await picture(page, 'zone');
  });

  it('checks an entry when it is opened, and says so if it was altered', async () => {
    const page = await open(at('?entry=7'));
    await shows(page, '.check', [expect.stringMatching(/^Checked just now/)]);
    await t.dataSource.query(`UPDATE audit_logs SET new_values = '{"quantity":9}' WHERE id = 7`);
    await page.goto(at());
    await page.goto(at('?entry=7'));
    await shows(page, '.check strong', ['This entry fails verification. Do not rely on what it says.']);
    await shows(page, '.pill', ['Chain broken']);
    expect(await page.getByRole('dialog').innerText()).not.toContain('Sealed');
    await picture(page, 'altered');

    await t.dataSource.query(`UPDATE audit_chain SET hash = prev_hash WHERE seq = 1`);
    expect((await get(t, 'check', { id: '2' })).body).toEqual({
      state: 'damaged',
      problems: ['Link 2 does not fit the links beside it.'],
    });
  });
});
