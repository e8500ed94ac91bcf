import { Audited } from 'nestjs-audit-chain';
import { Column, Entity, JoinTable, ManyToMany, ManyToOne, PrimaryColumn } from 'typeorm';
import type { DataSource, EntityManager } from 'typeorm';

export const MODES = ['orm', 'database'] as const;

/** Its table has no tenant column. */
@Audited({ personal: ['name'] })
@Entity('clients')
export class Client {
  @PrimaryColumn('int') id!: number;
  @Column('varchar') name!: string;
  @Column('varchar') tier!: string;
}

@Entity('labels')
export class Label {
  @PrimaryColumn('int') id!: number;
}

@Audited({ tenant: 'organisation', personal: ['name'] })
@Entity('members')
export class Member {
  @PrimaryColumn('int') id!: number;
  @Column('varchar', { nullable: true }) organisation!: string | null;
  @Column('varchar') name!: string;
  @Column('varchar') tier!: string;
  @Column('text', { nullable: true }) notes!: string | null;
  @Column('varchar', { nullable: true }) password!: string | null;
  @ManyToMany(() => Label) @JoinTable({ name: 'member_labels' }) labels!: Label[];
}

@Entity('firms')
export class Firm {
  @PrimaryColumn('int') id!: number;
}

@Audited({ tenant: 'firm', exclude: ['firm'] })
@Entity('desks')
export class Desk {
  @PrimaryColumn('int') id!: number;
  @Column('varchar') room!: string;
  @ManyToOne(() => Firm) firm!: Firm;
}

export async function createSchema(on: DataSource | EntityManager, schema: string): Promise<void> {
  await on.query(`CREATE SCHEMA "${schema}"`);
  await on.query(
    `CREATE TABLE "${schema}".clients (id int PRIMARY KEY, name varchar NOT NULL, tier varchar NOT NULL)`,
  );
}

export function inSchema<T>(
  dataSource: DataSource,
  schema: string,
  work: (manager: EntityManager) => Promise<T>,
) {
  return dataSource.transaction(async (manager) => {
    await manager.query(`SET LOCAL search_path TO "${schema}"`);
    return work(manager);
  });
}
