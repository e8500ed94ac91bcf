// The things that are compared. Each opens a data source with the same two entities.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { TypeOrmModule } from '@nestjs/typeorm';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, getMetadataArgsStorage } from 'typeorm';
import * as peers from './peers/index.js';

const COLUMNS = {
  sku: 'varchar',
  name: 'varchar',
  status: 'varchar',
  price: 'int',
  stock: 'int',
  active: 'boolean',
};

function withColumns(type) {
  PrimaryGeneratedColumn()(type.prototype, 'id');
  for (const [name, column] of Object.entries(COLUMNS)) Column(column)(type.prototype, name);
  Entity()(type);
  return type;
}

export const Product = withColumns(class Product {});
/** No subject audits this one. */
export const Draft = withColumns(class Draft {});

export function sample(type, n) {
  const values = {
    sku: `SKU-${n}`,
    name: `A product with number ${n}`,
    status: 'listed',
    price: n % 9000,
    stock: 0,
    active: true,
  };
  return Object.assign(new type(), values);
}

/** Every subject runs in a Nest application, so that they differ in nothing but the auditing. */
async function boot(options, imports = []) {
  class App {}
  Module({ imports: [TypeOrmModule.forRoot({ synchronize: true, ...options }), ...imports] })(App);
  return NestFactory.createApplicationContext(App, { logger: ['error'] });
}

async function plain(options, { entities = [], subscribers = [], table } = {}) {
  const app = await boot({ ...options, entities: [Product, Draft, ...entities], subscribers });
  return {
    dataSource: app.get(DataSource),
    table,
    settle: async () => undefined,
    scoped: (fn) => fn(),
    close: () => app.close(),
  };
}

export async function audited(options, audit = {}, { inRequest = false, build = 'nestjs-audit-chain' } = {}) {
  const lib = await import(build);
  lib.Audited()(Product);
  const app = await boot({ ...options, entities: [Product, Draft] }, [lib.AuditModule.forRoot(audit)]);
  const [chain, service] = [app.get(lib.AuditChainService), app.get(lib.AuditService)];
  const request = {
    userId: 42,
    ipAddress: '203.0.113.7',
    userAgent: 'Mozilla/5.0 (X11; Linux x86_64)',
    path: '/products',
  };
  return {
    dataSource: app.get(DataSource),
    table: 'audit_chain',
    chain,
    query: app.get(lib.AuditQueryService),
    lifecycle: app.get(lib.AuditLifecycleService),
    settle: () => chain.seal(),
    scoped: inRequest ? (fn) => service.run(request, fn) : (fn) => fn(),
    close: () => app.close(),
  };
}

/** The path of another version's `index.js`, to compare with in the same run. */
const OTHER = process.env.AUDIT_BENCH_OTHER;
const chain = { keys: [{ id: 'bench', secret: 'k'.repeat(32) }] };

export const SUBJECTS = {
  unaudited: (options) => plain(options),

  async 'typeorm-auditing'(options) {
    const { AuditingEntity, AuditingSubscriber } = await peers.auditing();
    class ProductAudit extends Product {}
    AuditingEntity(Product)(ProductAudit);
    // Its key is a bigint, which SQLite cannot generate.
    const keys = getMetadataArgsStorage().columns.filter(({ propertyName }) => propertyName === '_seq');
    if (options.type === 'better-sqlite3') for (const key of keys) key.options.type = 'integer';
    return plain(options, {
      entities: [ProductAudit],
      subscribers: [AuditingSubscriber],
      table: 'product_audit',
    });
  },

  async 'typeorm-history'(options) {
    const { HistoryActionColumn, HistoryEntitySubscriber, HistoryOriginalIdColumn } = await peers.history();
    const ProductHistory = withColumns(class ProductHistory {});
    HistoryOriginalIdColumn({ type: 'int' })(ProductHistory.prototype, 'originalID');
    HistoryActionColumn({ type: 'varchar' })(ProductHistory.prototype, 'action');
    class Subscriber extends HistoryEntitySubscriber {
      entity = Product;
      historyEntity = ProductHistory;
    }
    const subject = await plain(options, { entities: [ProductHistory], table: 'product_history' });
    subject.dataSource.subscribers.push(new Subscriber());
    return subject;
  },

  orm: (options) => audited(options),
  database: (options) => audited(options, { capture: 'database' }),
  ...(OTHER && { 'other build': (options) => audited(options, {}, { build: OTHER }) }),
  // As in production.
  'orm, keys, request': (options) => audited(options, { chain }, { inRequest: true }),
  'database, keys, request': (options) =>
    audited(options, { capture: 'database', chain }, { inRequest: true }),
};
