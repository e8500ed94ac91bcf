import { DataSource } from 'typeorm';
import type { Settings } from '../settings.js';
import { basic, client } from './client.js';

const CATALOGUE = [
  { sku: 'KETTLE', name: 'Steel kettle', priceCents: 3900, stock: 12 },
  { sku: 'TEAPOT', name: 'Glass teapot', priceCents: 2400, stock: 30 },
  { sku: 'MUG', name: 'Stoneware mug', priceCents: 900, stock: 80 },
];

/** A day in the shop, through its HTTP API. */
export async function playShopDay(url: string, { passwords, database }: Settings): Promise<void> {
  const visitor = client(url);
  await visitor('POST /login', { name: 'clerk', password: 'a wrong guess' }, 401);
  const { token } = await visitor<{ token: string }>('POST /login', {
    name: 'clerk',
    password: passwords.clerk,
  });
  const clerk = client(url, `Bearer ${token}`);

  await clerk('POST /products/import', { source: 'catalogue.csv', products: CATALOGUE });
  await clerk('PATCH /products/KETTLE', { priceCents: 3500 });
  const customer = await clerk<{ id: number }>('POST /customers', {
    email: 'buyer@example.com',
    address: '1 Example Street',
    cardToken: 'tok_4242',
  });
  const order = await clerk<{ id: number }>('POST /orders', {
    customer: customer.id,
    lines: [
      { sku: 'KETTLE', quantity: 2 },
      { sku: 'MUG', quantity: 4 },
    ],
  });
  await client(url, basic('auditor', passwords.auditor))(`POST /orders/${order.id}/pay`, {}, 403);
  await clerk(`POST /orders/${order.id}/pay`);
  await clerk(`POST /orders/${order.id}/ship`, { carrier: 'the parcel service' });
  const refund = [`POST /orders/${order.id}/refund`, { amountCents: 900 }] as const;
  const { message } = await clerk<{ message: string }>(...refund, 400);
  console.log(`A refund without a reason -> 400 ${message}\n`);
  await client(url, `Bearer ${token}`, { 'x-reason': 'Ticket 4711: one mug arrived broken' })(...refund);
  await clerk(`POST /customers/${customer.id}/forget`);
  await clerk('POST /logout');
  await editByHand(database);
}

/** Raw SQL, over a connection that the shop knows nothing of. The triggers see it all the same. */
async function editByHand(database: string): Promise<void> {
  const shell = await new DataSource({ type: 'better-sqlite3', database }).initialize();
  await shell.query("UPDATE product SET stock = stock - 3 WHERE sku = 'TEAPOT'");
  await shell.destroy();
}
