import {
  BadGatewayException,
  ConflictException,
  Inject,
  Injectable,
  NotFoundException,
} from '@nestjs/common';
import { AuditHttpService, AuditService } from 'nestjs-audit-chain';
import { EntityManager, MoreThanOrEqual } from 'typeorm';
import { Customer } from '../customers/customer.entity.js';
import { SETTINGS } from '../settings.js';
import type { Settings } from '../settings.js';
import { Product } from '../stock/product.entity.js';
import { OrderLine } from './order-line.entity.js';
import { Order } from './order.entity.js';
import { Refund } from './refund.entity.js';

@Injectable()
export class OrdersService {
  private readonly payments: typeof fetch;

  constructor(
    private readonly manager: EntityManager,
    private readonly audit: AuditService,
    http: AuditHttpService,
    @Inject(SETTINGS) private readonly settings: Settings,
  ) {
    this.payments = http.fetch({ service: 'payments' });
  }

  place(customerId: number, wanted: { sku: string; quantity: number }[]): Promise<number> {
    return this.manager.transaction(async (manager) => {
      const customer = await manager.findOneBy(Customer, { id: customerId });
      if (!customer) throw new NotFoundException('There is no such customer.');
      const lines: Pick<OrderLine, 'product' | 'quantity'>[] = [];
      for (const { sku, quantity } of wanted) {
        const product = await manager.findOneBy(Product, { sku });
        if (!product) throw new NotFoundException('There is no such product.');
        lines.push({ product, quantity });
      }
      const totalCents = lines.reduce((sum, { product, quantity }) => sum + quantity * product.priceCents, 0);
      const order = await manager.save(Order, { customer, totalCents });
      await manager.insert(
        OrderLine,
        lines.map((line) => ({ ...line, order })),
      );
      return order.id;
    });
  }

  /** The call and the update have the request's transaction id, and so read as one story. */
  async pay(id: number): Promise<void> {
    const { customer, totalCents } = await this.find(id, 'placed');
    const body = JSON.stringify({ amount: totalCents, card: customer.cardToken });
    const response = await this.payments(`${this.settings.gatewayUrl}/charges`, { method: 'POST', body });
    if (!response.ok) throw new BadGatewayException('The payment was declined.');
    await this.manager.update(Order, id, { status: 'paid' });
  }

  /** The event and the updates share a batch, and commit together. */
  async ship(id: number, carrier: string): Promise<void> {
    const order = await this.find(id, 'paid');
    await this.audit.batch(() =>
      this.manager.transaction(async (manager) => {
        for (const { product, quantity } of await manager.findBy(OrderLine, { order: { id } })) {
          const inStock = { sku: product.sku, stock: MoreThanOrEqual(quantity) };
          const { affected } = await manager.decrement(Product, inStock, 'stock', quantity);
          if (!affected) throw new ConflictException('There is not enough stock.');
        }
        await manager.update(Order, id, { status: 'shipped' });
        await this.audit.record(order, 'order.shipped', { description: `Handed to ${carrier}` });
      }),
    );
  }

  async refund(id: number, amountCents: number): Promise<void> {
    const order = await this.find(id, 'shipped');
    const refunded = (await this.manager.sum(Refund, 'amountCents', { order: { id } })) ?? 0;
    if (refunded + amountCents > order.totalCents) throw new ConflictException('That is more than was paid.');
    await this.manager.insert(Refund, { order, amountCents });
  }

  private async find(id: number, status: Order['status']): Promise<Order> {
    const order = await this.manager.findOneBy(Order, { id });
    if (!order) throw new NotFoundException('There is no such order.');
    if (order.status !== status) throw new ConflictException(`The order is ${order.status}, not ${status}.`);
    return order;
  }
}
