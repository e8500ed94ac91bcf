import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Order } from './order.entity.js';

/** No code of the shop can write one without saying why. */
@Entity()
@Audited({ parents: ['order'], requireReason: true })
export class Refund {
  @PrimaryGeneratedColumn()
  id!: number;

  @ManyToOne(() => Order)
  order!: Order;

  @Column()
  amountCents!: number;
}
