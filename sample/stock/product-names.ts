import type { AuditViewerOptions } from 'nestjs-audit-chain/viewer';
import { EntityManager, In } from 'typeorm';
import { Product } from './product.entity.js';

/** The viewer asks for these when it shows entries. They are never stored. */
export const productNames: AuditViewerOptions['names'] = async (type, ids, { moduleRef }) => {
  if (type !== 'Product') return undefined;
  const products = await moduleRef.get(EntityManager, { strict: false }).findBy(Product, { sku: In(ids) });
  return new Map(products.map(({ sku, name }) => [sku, name]));
};
