import { Module } from '@nestjs/common';
import type { DynamicModule } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { AuditModule } from 'nestjs-audit-chain';
import { AuditViewerModule } from 'nestjs-audit-chain/viewer';
import { Customer } from './customers/customer.entity.js';
import { CustomersController } from './customers/customers.controller.js';
import { HealthController } from './health/health.controller.js';
import { OrderLine } from './orders/order-line.entity.js';
import { Order } from './orders/order.entity.js';
import { OrdersController } from './orders/orders.controller.js';
import { OrdersService } from './orders/orders.service.js';
import { Refund } from './orders/refund.entity.js';
import { SETTINGS } from './settings.js';
import type { Settings } from './settings.js';
import { SessionsController } from './staff/sessions.controller.js';
import { AuditorGuard } from './staff/staff.guard.js';
import { Staff } from './staff/staff.service.js';
import { productNames } from './stock/product-names.js';
import { Product } from './stock/product.entity.js';
import { StockController } from './stock/stock.controller.js';

@Module({
  controllers: [SessionsController, CustomersController, StockController, OrdersController, HealthController],
  providers: [Staff, OrdersService],
  exports: [Staff],
})
export class ShopModule {
  static with(settings: Settings): DynamicModule {
    return {
      module: ShopModule,
      global: true,
      imports: [
        TypeOrmModule.forRoot({
          type: 'better-sqlite3',
          database: settings.database,
          entities: [Customer, Product, Order, OrderLine, Refund],
          synchronize: true,
        }),
        AuditModule.forRoot({
          capture: 'database',
          reason: ({ headers }) => headers['x-reason'],
          chain: {
            keys: [{ id: 'first', secret: settings.chainSecret }],
            keyedFrom: 1,
            checkpoints: { signerKey: settings.signerKey, store: settings.checkpointFolder },
          },
        }),
        AuditViewerModule.register({
          path: 'audit',
          guards: [AuditorGuard],
          title: 'Shop audit trail',
          names: productNames,
        }),
      ],
      providers: [{ provide: SETTINGS, useValue: settings }],
    };
  }
}
