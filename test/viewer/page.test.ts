import { readFileSync } from 'node:fs';
import axe from 'axe-core';
import type { Page } from 'playwright-core';
import { eventually, useApp, withApp } from '../support/app.js';
import { inChromium } from './browser.js';
import { withProxy } from './proxy.js';
import { Customer, Order, shop } from './shop.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>';

/** Waits until the elements that match have these texts. */
function shows(page: Page, selector: string, texts: unknown[]) {
  return eventually(async () => {
    const found = await page.locator(selector).allInnerTexts();
    expect(found.map((text) => text.replace(/\s+/g, ' ').trim())).toEqual(texts);
  });
}

const like = expect.stringMatching;
const RECORDS = 'td.record';

inChromium('the page', (open) => {
  const t = useApp('sqlite', shop);
  const at = (place = '') => `${t.url}/audit#/${place}`;
  const ORDER = 'entityType=Order&entityId=1';
  let [created, paid, moved] = ['', '', ''];

  beforeAll(async () => {
    const { audit, manager } = t;
    const imported = Array.from({ length: 60 }, (_, at) => ({ id: 100 + at }));
    await audit.run({ userId: 'importer', batchId: 'import-1' }, () => manager.insert(Order, imported));
    await audit.run({ userId: 'buyer', ipAddress: '192.0.2.7', transactionId: 'checkout-1' }, async () => {
      await manager.insert(Order, {
        id: 1,
        note: 'Ring twice please',
        shipping: { city: 'Leeds', by: 'post' },
      });
      await audit.recordCall({
        service: 'pay',
        method: 'POST',
        url: 'https://pay.example.com/charges',
        statusCode: 201,
        durationMs: 40,
      });
      await audit.flush();
      await manager.update(Order, 1, { status: 'paid' });
    });
    await audit.run({ userId: 'support', tenantId: 'north' }, async () => {
      await manager.update(Order, 1, { note: 'Ring once please', shipping: { city: 'York', by: 'post' } });
      await manager.insert(Customer, { id: 5, email: 'c5@example.com', password: 'hunter2' });
    });
    await audit.run({ userId: `ad\u200Bmin${MARKUP}` }, () =>
      audit.record({ type: MARKUP, id: '#/?&"' }, MARKUP, {
        description: 'invoice\u202Efdp.exe \u001B[31m 👩‍👩‍👧',
        newValues: { [MARKUP]: MARKUP, link: 'javascript:alert(1)', long: 'x'.repeat(50_000) },
      }),
    );
    await t.chain.seal();
    [created, paid, moved] = (await t.query.history(Order, 1)).map(({ id }) => id) as [
      string,
      string,
      string,
    ];
  });

  it('shows the chain, the activity and the newest entries, and loads more', async () => {
    const page = await open(at());
    await shows(page, '.pill', ['Chain intact']);
    await shows(page, '.chart h2', ['66 entries in the last 30 days']);
    await shows(page, '.pager span', ['50 entries shown']);
    expect(await page.locator('.bars a').count()).toBe(30);
    await page.getByRole('button', { name: 'Load more' }).click();
    await shows(page, '.pager', ['66 entries']);
    expect(await page.locator(RECORDS).last().innerText()).toBe('Order 100');
  });

  it('filters by each field', async () => {
    const page = await open(at());
    for (const [label, value, records] of [
      ['Type', 'Customer', ['Customer 5']],
      ['Record id', '159', ['Order 159']],
      ['Event', 'updated', ['Order 1', 'Order 1']],
      ['User', 'support', ['Customer 5', 'Order 1']],
      ['IP address', '192.0.2.7', ['Order 1', '', 'Order 1']],
      ['Search', 'york', ['Order 1']],
      ['From (UTC)', '2999-01-01', []],
      ['To (UTC)', '2001-01-01', []],
    ] as const) {
      await page.getByLabel(label, { exact: true }).fill(value);
      await page.getByRole('button', { name: 'Search' }).click();
      await shows(page, RECORDS, [...records]);
      await page.getByRole('link', { name: 'Clear', exact: true }).click();
      await shows(page, '.pager span', ['50 entries shown']);
    }
  });

  it('keeps filters, order and the open entry in the URL', async () => {
    const page = await open(at('?entityId=1'));
    await page.getByRole('button', { name: 'Time', exact: true }).click();
    await shows(page, 'td.event', ['created', 'updated', 'updated']);
    await page.locator('td.event').nth(1).click();
    await shows(page, 'dialog h2', [`Entry ${paid}`]);

    await page.reload();
    await shows(page, 'dialog h2', [`Entry ${paid}`]);
    await shows(page, 'td.event', ['created', 'updated', 'updated']);
    expect(await page.getByLabel('Record id').inputValue()).toBe('1');

    await page.goBack();
    await page.goBack();
    await shows(page, 'td.event', ['updated', 'updated', 'created']);
    expect(await page.getByRole('dialog').count()).toBe(0);
  });

  it('sorts by a column, both ways', async () => {
    const page = await open(at('?entityId=1'));
    await page.getByRole('button', { name: 'User', exact: true }).click();
    await shows(page, 'td.user', ['buyer', 'buyer', 'support']);
    await page.keyboard.press('Enter');
    await shows(page, 'td.user', ['support', 'buyer', 'buyer']);
  });

  it('narrows the list to a day of the chart', async () => {
    const page = await open(at());
    await page.locator('.bars a').first().click();
    await shows(page, '.chart h2', [like(/^0 entries on \d{4}-/)]);
    await shows(page, '.notice strong', ['No entries match these filters']);
  });

  it("shows an entry's diff, down to the word and the JSON member", async () => {
    const page = await open(at(`?entry=${moved}`));
    await shows(page, '.diff tbody tr', [
      'note Ring twice please Ring once please',
      'shipping.city Leeds York',
    ]);
    await shows(page, '.diff mark', ['twice', 'once']);
  });

  it("shows a record's timeline, and its state at an entry or a time", async () => {
    const page = await open(at(`?entry=${paid}`));
    await page.getByRole('link', { name: 'Record at this point' }).click();
    await shows(page, '.timeline .badge', ['updated', 'updated', 'created']);
    await shows(page, '.state .touched', ['status paid']);
    expect(await page.locator('.state').innerText()).toContain('Ring twice');

    await page.getByRole('button', { name: /State after created/ }).click();
    await shows(page, '.state h2', [`After entry ${created}`]);
    await shows(page, '.state .facts > :has-text("status")', ['status pending']);

    await page.getByLabel('Point in time').fill('2001-01-01T12:00');
    await page.keyboard.press('Enter');
    await shows(page, '.state .notice', ['The record did not exist at this point']);
  });

  it('says what it cannot know of a record', async () => {
    const page = await open(at('record?entityType=Customer&entityId=5'));
    await shows(page, '.state .facts > :has(.token)', ['password masked']);
  });

  it('tells the story of a transaction, calls included, and of a batch', async () => {
    const page = await open(at(`?entry=${paid}`));
    await page.getByRole('link', { name: 'Whole transaction' }).click();
    await shows(page, '.story .step-body', [
      like(/Ring twice/),
      'POST https://pay.example.com/charges 201 · 40 ms',
      'status pending → paid',
    ]);
    await page.goto(at('?entry=1'));
    await page.getByRole('link', { name: 'Whole batch' }).click();
    await shows(page, '.overview .facts > :last-child', ['Steps 60']);
  });

  it('comes back to the list as it was left', async () => {
    const page = await open(at('?userId=importer'));
    await page.getByRole('button', { name: 'Load more' }).click();
    await page.getByRole('link', { name: 'Order 100' }).scrollIntoViewIfNeeded();
    const scroll = await page.evaluate('scrollY');
    await page.getByRole('link', { name: 'Order 100' }).click();
    await page.getByRole('link', { name: 'Entries' }).click();
    await shows(page, '.pager', ['60 entries']);
    expect(await page.evaluate('scrollY')).toBe(scroll);
  });

  it('works by keyboard alone', async () => {
    const page = await open(at());
    const press = async (...keys: string[]) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    await press('/');
    await page.keyboard.type('ring');
    await press('Enter');
    await shows(page, 'td.event', ['updated', 'created']);
    await press('Tab', 'j', 'Enter');
    await shows(page, 'dialog h2', [`Entry ${moved}`]);
    await press('j');
    await shows(page, 'dialog h2', [`Entry ${created}`]);
    await press('Escape');
    await eventually(() => expect(page.url()).toBe(at('?text=ring')));
    await eventually(async () =>
      expect(await page.locator(':focus').getAttribute('data-entry')).toBe(created),
    );
    await press('ArrowUp', 'Tab', 'Enter');
    await shows(page, 'h1:focus', ['Order 1']);
  });

  it('shows stored text as text, with its hidden characters visible', async () => {
    const page = await open(at('?kind=event'));
    await shows(page, 'td.what', ['invoiceU+202Efdp.exe U+001B[31m 👩‍👩‍👧']);
    await shows(page, 'td.user', [`adU+200Bmin${MARKUP}`]);
    await page.locator('td.record a').click();
    await shows(page, 'h1', [`${MARKUP} #/?&"`]);
    await page.getByRole('link', { name: 'Details' }).click();
    await shows(page, '.diff tbody tr', [
      `${MARKUP} ${MARKUP}`,
      'link javascript:alert(1)',
      like(/Show all 50,000 characters$/),
    ]);
    expect(await page.locator('img, b, [href^=javascript]').count()).toBe(0);
    expect(await page.locator('body').innerText()).not.toMatch(/[\u202E\u200B]/);
  });

  it('is held to Trusted Types by the browser', async () => {
    const page = await open(at());
    const attempt = "try { document.createElement('p').innerHTML = 'x' } catch (error) { error.name }";
    page.removeAllListeners('console');
    expect(await page.evaluate(attempt)).toBe('TypeError');
  });

  it('shows that it is loading, why it failed, and tries again', async () => {
    const page = await open(at('chain'));
    let fail!: () => void;
    const failed = new Promise<void>((resolve) => (fail = resolve));
    await page.route(/api\/entries/, (route) => failed.then(() => route.abort()), { times: 1 });
    await page.getByRole('link', { name: 'Entries' }).click();
    await shows(page, '.loading', ['Loading the entries…']);
    fail();
    await shows(page, '[role=alert] p', [like(/cannot be reached/)]);
    await page.getByRole('button', { name: 'Try again' }).click();
    await shows(page, '.pager span', ['50 entries shown']);

    await page.goto(at('?filter=evnt+eq+1'));
    await shows(page, '[role=alert]:visible p', ['Unknown field "evnt". Did you mean "event"?']);
    await page.goto(at('?entry=999'));
    await shows(page, 'dialog [role=alert] p', [like(/There is no entry "999"/)]);
  });

  it('follows the theme of the system, and remembers another choice', async () => {
    const page = await open(at(), { colorScheme: 'dark' });
    const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
    expect(await background()).toBe('rgb(14, 17, 22)');
    await page.getByRole('button', { name: 'Theme' }).click();
    await page.reload();
    expect(await background()).toBe('rgb(245, 246, 248)');
  });

  it('shows times in UTC, or in local time on request', async () => {
    const page = await open(at('?entityType=Customer'), { timezoneId: 'Asia/Kolkata' });
    const time = (await t.query.history(Customer, 5))[0]!.createdAt.getTime();
    const clock = (hours: number) =>
      new Date(time + hours * 3_600_000).toISOString().slice(0, 19).replace('T', ' ');
    await shows(page, 'td.time', [clock(0)]);
    await page.getByRole('button', { name: 'Time: UTC' }).click();
    await shows(page, 'td.time', [clock(5.5)]);
  });

  it('names the tenant that a user is narrowed to, and offers no verification', async () => {
    const page = await open(at('chain'), { extraHTTPHeaders: { 'x-tenant': 'north' } });
    await shows(page, '.status', ['No damage known Tenant north']);
    await shows(page, '.card:visible', [like(/no damage is known.$/)]);
  });

  it.each([
    ['light', 1280],
    ['dark', 320],
  ] as const)(
    'has no accessibility fault and no sideways scrolling, %s at %d pixels',
    async (colorScheme, width) => {
      const page = await open(at('chain'), { colorScheme, viewport: { width, height: 800 } });
      await page.evaluate(axe.source);
      for (const [place, ready] of [
        ['chain', '.figures'],
        ['?filter=id+gt+60', '.entries'],
        [`record?${ORDER}&after=${moved}`, '.touched'],
        ['transaction?id=checkout-1', '.story'],
        [`transaction?id=checkout-1&entry=${moved}`, '.diff'],
      ] as const) {
        await page.goto(at(place));
        await page.locator(ready).first().waitFor();
        await shows(page, '[aria-busy]', []);
        const { violations } = await page.evaluate<axe.AxeResults>(
          "axe.run({ preload: false, resultTypes: ['violations'] })",
        );
        expect(violations.map(({ id, nodes }) => `${id}: ${nodes[0]!.html}`)).toEqual([]);
        expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(width);
      }
    },
  );

  it('starts empty, exports, and finds damage, on Fastify behind a proxy', () =>
    withApp('sqlite', shop({ http: 'fastify', configure: (app) => app.setGlobalPrefix('v1') }), (own) =>
      withProxy(`${own.url}/v1/audit`, async (url) => {
        const page = await open(`${url}/`);
        await shows(page, '.notice strong', ['Nothing has been recorded yet']);

        await own.manager.insert(Order, [
          { id: 1, note: 'wanted' },
          { id: 2, note: 'other' },
        ]);
        await page.goto(`${url}/#/?entityId=1`);
        await page.getByText('Export', { exact: true }).click();
        const [download] = await Promise.all([
          page.waitForEvent('download'),
          page.getByRole('link', { name: 'CSV' }).click(),
        ]);
        expect(download.suggestedFilename()).toMatch(/^audit-.*\.csv$/);
        expect(readFileSync(await download.path(), 'utf8').match(/wanted|other/g)).toEqual(['wanted']);

        await own.chain.seal();
        await page.getByRole('link', { name: 'Chain intact' }).click();
        await page.locator('.figures').waitFor();
        await own.manager.query("UPDATE audit_logs SET user_id = 'someone' WHERE id = 2");
        await page.getByRole('button', { name: 'Verify the whole chain' }).click();
        await shows(page, '[role=alert]', ['Checked 3 entries and found 1 problem.']);
        await shows(page, '.pill', ['Chain broken']);
        await page.getByRole('link', { name: 'Open entry 2' }).last().click();
        await shows(page, 'dialog .entry-title', ['created Order 2']);
      }),
    ));
});
