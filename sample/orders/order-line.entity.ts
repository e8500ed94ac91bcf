import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Product } from '../stock/product.entity.js';
import { Order } from './order.entity.js';

/** Its entries are also in the history of its order. */
@Entity()
@Audited({ parents: ['order'] })
export class OrderLine {
  @PrimaryGeneratedColumn()
  id!: number;

  @ManyToOne(() => Order, { onDelete: 'CASCADE' })
  order!: Order;

  @ManyToOne(() => Product, { eager: true })
  product!: Product;

  @Column()
  quantity!: number;
}
