import { withApp } from '../support/app.js';
import { get, shop } from './shop.js';

test('what a reader of all tenants looks for is not shown to the tenant that they belong to', () =>
  withApp(
    'sqlite',
    shop({ audit: { selfAudit: true, user: () => ({ id: 'operator', tenantId: 'north' }) } }),
    async (t) => {
      await get(t, 'entries', { text: 'South Ltd' });
      await get(t, 'export', { text: 'South Ltd' });
      const { items } = await t.query.find({ text: 'South Ltd' });
      expect(items.map(({ event, userId, tenantId }) => [event, userId, tenantId]).sort()).toEqual([
        ['audit.exported', 'operator', null],
        ['audit.viewed', 'operator', null],
      ]);
    },
  ));
