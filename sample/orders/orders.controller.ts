import { Body, Controller, Param, ParseIntPipe, Post, UseFilters, UseGuards } from '@nestjs/common';
import { AuditEvent } from 'nestjs-audit-chain';
import { countIn, listIn, textIn } from '../input.js';
import { ClerkGuard } from '../staff/staff.guard.js';
import { Order } from './order.entity.js';
import { OrdersService } from './orders.service.js';
import { ReasonFilter } from './reason.filter.js';

@Controller('orders')
@UseGuards(ClerkGuard)
export class OrdersController {
  constructor(private readonly orders: OrdersService) {}

  @Post()
  async place(@Body() body: unknown): Promise<{ id: number }> {
    const lines = listIn(body, 'lines').map((line) => ({
      sku: textIn(line, 'sku'),
      quantity: countIn(line, 'quantity'),
    }));
    return { id: await this.orders.place(countIn(body, 'customer'), lines) };
  }

  @Post(':id/pay')
  @AuditEvent('order.payment', { entity: Order, id: ({ args }) => args[0] })
  pay(@Param('id', ParseIntPipe) id: number): Promise<void> {
    return this.orders.pay(id);
  }

  @Post(':id/ship')
  ship(@Param('id', ParseIntPipe) id: number, @Body() body: unknown): Promise<void> {
    return this.orders.ship(id, textIn(body, 'carrier'));
  }

  /** The module's `reason` option reads the header `x-reason`. Without it, the answer is 400. */
  @Post(':id/refund')
  @UseFilters(ReasonFilter)
  refund(@Param('id', ParseIntPipe) id: number, @Body() body: unknown): Promise<void> {
    return this.orders.refund(id, countIn(body, 'amountCents'));
  }
}
