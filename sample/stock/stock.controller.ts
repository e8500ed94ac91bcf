import { Body, Controller, Get, NotFoundException, Param, Patch, Post, UseGuards } from '@nestjs/common';
import { AuditService } from 'nestjs-audit-chain';
import { EntityManager } from 'typeorm';
import { countIn, listIn, textIn } from '../input.js';
import { ClerkGuard } from '../staff/staff.guard.js';
import { Product } from './product.entity.js';

@Controller('products')
@UseGuards(ClerkGuard)
export class StockController {
  constructor(
    private readonly manager: EntityManager,
    private readonly audit: AuditService,
  ) {}

  @Get()
  list(): Promise<Product[]> {
    return this.manager.find(Product);
  }

  /** A catalogue gets two entries in one batch, not one for each of its rows. */
  @Post('import')
  async import(@Body() body: unknown): Promise<void> {
    const { audit, manager } = this;
    const products = listIn(body, 'products').map((row) => ({
      sku: textIn(row, 'sku'),
      name: textIn(row, 'name'),
      priceCents: countIn(row, 'priceCents'),
      stock: countIn(row, 'stock'),
    }));
    audit.context({ source: textIn(body, 'source') });
    await audit.batch(async () => {
      await audit.record(null, 'import.started');
      await audit.withoutAudit(() => manager.upsert(Product, products, ['sku']));
      await audit.record(null, 'import.completed', { meta: { rows: products.length } });
    });
  }

  /** Nothing is loaded first, and the entry still has the old price. */
  @Patch(':sku')
  async reprice(@Param('sku') sku: string, @Body() body: unknown): Promise<void> {
    const { affected } = await this.manager.update(
      Product,
      { sku },
      { priceCents: countIn(body, 'priceCents') },
    );
    if (!affected) throw new NotFoundException();
  }
}
