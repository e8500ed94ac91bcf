// Makes the pictures in docs/images from a month of made-up trade:
//   node scripts/build-viewer-page.mjs
//   node --import ./test/support/typescript.mjs test/viewer/screenshots.script.ts
import { mock } from 'node:test';
import { withApp } from '../support/app.js';
import { launch } from './browser.js';
import { names, OrderLine, Refund, trade } from './made-up-trade.js';
import { Customer, Order, Product, shop } from './shop.js';

const setup = shop(
  { entities: [Order, Customer, Product, OrderLine, Refund] },
  { authorize: () => true, names },
);
await withApp('sqlite', setup, async (t) => {
  const now = Date.now();
  mock.timers.enable({ apis: ['Date'], now });
  const order = await trade(t, now, (time) => mock.timers.setTime(time));
  mock.timers.reset();

  const browser = await launch();
  const page = await browser.newPage({ viewport: { width: 1360, height: 960 } });
  await page.goto(`${t.url}/audit`, { waitUntil: 'networkidle' });
  await page.screenshot({ path: 'docs/images/viewer.png' });

  await page.emulateMedia({ colorScheme: 'dark' });
  await page.setViewportSize({ width: 1360, height: 820 });
  await page.goto(`${t.url}/audit/#/record?entityType=Order&entityId=${order}`);
  await page
    .getByRole('button', { name: /^State after/ })
    .nth(3)
    .click();
  await page.locator('.touched', { hasText: 'shipping' }).waitFor();
  await page.screenshot({ path: 'docs/images/viewer-record.png' });
  await browser.close();
});
