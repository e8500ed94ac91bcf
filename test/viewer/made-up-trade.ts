import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Audited } from '../../lib/index.js';
import type { RunOptions } from 'nestjs-audit-chain';
import type { TestApp } from '../support/app.js';
import { Customer, Order, Product } from './shop.js';

@Entity()
@Audited({ parents: ['order'] })
export class OrderLine {
  @PrimaryGeneratedColumn() id!: number;
  @ManyToOne(() => Order, { onDelete: 'CASCADE' }) order!: Order;
  @Column('varchar') sku!: string;
  @Column('int') quantity!: number;
}

@Entity()
@Audited({ parents: ['order'], requireReason: true })
export class Refund {
  @PrimaryGeneratedColumn() id!: number;
  @ManyToOne(() => Order) order!: Order;
  @Column('decimal', { precision: 10, scale: 2 }) amount!: string;
}

const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;
const ORDERS_BY_WEEKDAY = [3, 9, 8, 7, 8, 10, 4];

const BROWSER =
  'Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 Version/18.1 Safari/605.1.15';
const SUPPORT = { userId: 'support@example.com', ipAddress: '198.51.100.24', userAgent: BROWSER };
const WAREHOUSE = { userId: 'depot@example.com', ipAddress: '198.51.100.61', userAgent: BROWSER };
const PRICING = { userId: 'pricing@example.com', ipAddress: '198.51.100.12', userAgent: BROWSER };

const PRODUCTS = [
  { sku: 'KET-120', name: 'Gooseneck kettle', price: '64.00', stock: 400 },
  { sku: 'GRD-300', name: 'Burr grinder', price: '149.00', stock: 400 },
  { sku: 'MUG-041', name: 'Stoneware mug', price: '18.50', stock: 400 },
];
const DESKS: Record<string, string> = {
  [SUPPORT.userId]: 'Support desk',
  [WAREHOUSE.userId]: 'Leeds depot',
  [PRICING.userId]: 'Pricing desk',
};

export function names(type: string, ids: string[]) {
  return ids.map((id) => (type === 'user' ? DESKS[id] : PRODUCTS.find(({ sku }) => sku === id)?.name));
}

const SHIPPING = { carrier: 'post', city: 'Leeds', street: '12 Example Road' };

/** Fills the trail with the 30 days before `now`. Returns the id of the order with the longest history. */
export async function trade({ audit, manager }: TestApp, now: number, setTime: (time: number) => void) {
  let [clock, id] = [now - 31 * DAY, 10_200];
  const wait = (ms: number) => setTime((clock += ms));
  const as = (who: RunOptions, minutes: number, work: () => Promise<unknown>) => {
    wait(minutes * MINUTE + (clock % 41_777));
    return audit.run(who, work);
  };

  async function checkout() {
    const { sku, price } = PRODUCTS[++id % 3]!;
    const customerId = 300 + (id % 40);
    const who = {
      userId: `c${customerId}@example.com`,
      ipAddress: `203.0.113.${id % 200}`,
      path: '/checkout',
    };
    await as(who, 14, async () => {
      await manager.insert(Order, { id, total: price, customerId, shipping: SHIPPING });
      await manager.insert(OrderLine, { order: { id }, sku, quantity: 1 });
      wait(6);
      await manager.decrement(Product, { sku }, 'stock', 1);
      wait(4);
      const url = 'https://pay.example.com/v1/charges';
      await audit.recordCall({ service: 'payments', method: 'POST', url, statusCode: 201, durationMs: 212 });
      await audit.flush();
      wait(215);
      await manager.update(Order, id, { status: 'paid' });
    });
  }

  const ship = (order: number) =>
    as({ ...WAREHOUSE, path: `/orders/${order}/ship` }, 9, () =>
      manager.update(Order, order, { status: 'shipped' }),
    );

  await as(PRICING, 0, () => manager.insert(Product, PRODUCTS));
  await as(SUPPORT, 1, () => manager.insert(Customer, { id: 317, email: 'c317@example.com', password: 'a' }));
  for (let daysAgo = 29; daysAgo >= 0; daysAgo--) {
    clock = now - daysAgo * DAY - 420 * MINUTE;
    for (let left = ORDERS_BY_WEEKDAY[new Date(clock).getUTCDay()]! + (daysAgo % 3); left > 0; left--) {
      await checkout();
      await ship(id);
    }
  }

  await checkout();
  await as({ ...PRICING, reason: 'Winter sale' }, 3, () =>
    audit.batch(() => manager.update(Product, 'GRD-300', { price: '139.00' })),
  );
  await as({ ...SUPPORT, path: `/orders/${id}`, reason: 'The customer phoned' }, 5, () =>
    manager.update(Order, id, { shipping: { ...SHIPPING, carrier: 'express' }, note: 'Leave at reception' }),
  );
  await as(SUPPORT, 2, () => manager.update(Customer, 317, { tier: 'gold', password: 'b' }));
  await ship(id);
  const description = 'Refund of 64.00 is above the limit for this role';
  await as(SUPPORT, 4, () =>
    audit.record({ type: Order, id }, 'order.refund', { outcome: 'denied', description }),
  );
  await as(SUPPORT, 1, () => manager.delete(Order, id - 40));
  await as({ ...SUPPORT, reason: 'Ticket 4711: the lid arrived dented' }, 2, () =>
    manager.insert(Refund, { order: { id }, amount: '12.00' }),
  );
  return id;
}
