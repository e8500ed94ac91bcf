import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryGeneratedColumn } from 'typeorm';
import { Customer } from '../customers/customer.entity.js';

@Entity()
@Audited()
export class Order {
  @PrimaryGeneratedColumn()
  id!: number;

  @ManyToOne(() => Customer, { eager: true })
  customer!: Customer;

  @Column()
  totalCents!: number;

  @Column('varchar', { default: 'placed' })
  status!: 'placed' | 'paid' | 'shipped';
}
