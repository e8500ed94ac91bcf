import { AuditHealthIndicator, Audited } from 'nestjs-audit-chain';
import type { AuditOptions } from 'nestjs-audit-chain';
import { Column, Entity, ManyToOne, PrimaryColumn } from 'typeorm';
import { withApp } from '../../support/app.js';
import type { AppSetup, TestApp } from '../../support/app.js';
import { createDatabase, withConnection } from '../../support/databases.js';
import type { DatabaseName, TestDatabase } from '../../support/databases.js';

@Entity()
@Audited({ exclude: ['seen'], mask: ['pin'] })
export class Account {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) balance: number;
  @Column({ type: 'varchar', nullable: true }) note: string | null;
  @Column({ type: 'varchar', nullable: true }) pin: string | null;
  @Column({ type: 'varchar', nullable: true }) seen: string | null;
}

@Entity()
@Audited()
export class Card {
  @PrimaryColumn() id: number;
  @ManyToOne(() => Account, { onDelete: 'CASCADE', onUpdate: 'CASCADE' }) account: Account;
}

export const KEYS = [{ id: 'k1', secret: 'a secret that only these tests have, and long' }];

export const setup = (audit: AuditOptions = {}, more: AppSetup = {}): AppSetup => ({
  entities: [Account, Card],
  ...more,
  audit: { capture: 'database', ...audit },
});

/** As a production application runs: it makes no tables and installs no triggers. */
export const unmigrated = (audit: AuditOptions = {}, more: AppSetup = {}) =>
  setup(audit, { ...more, typeorm: { synchronize: false, ...more.typeorm } });

/** Runs statements as another program would, over one connection. */
export function shell(db: TestDatabase, ...statements: string[]) {
  return withConnection(db.options, async (plain) => {
    const runner = plain.createQueryRunner();
    let last;
    try {
      for (const statement of statements) last = await runner.query(statement);
    } finally {
      await runner.release();
    }
    return last;
  });
}

/** A database whose tables and triggers are in place, with no application running. */
export async function withInstalled(
  name: DatabaseName,
  test: (db: TestDatabase) => Promise<unknown>,
  first = setup(),
) {
  const db = await createDatabase(name);
  try {
    await withApp(db, first, async () => undefined);
    await test(db);
  } finally {
    await db.drop();
  }
}

export const health = async (t: TestApp) => (await t.app.get(AuditHealthIndicator).isHealthy()).audit;

export const story = async (t: TestApp) =>
  (await t.entries()).map((e) =>
    `${e.event} ${e.entityId}${e.kind === 'system' ? ` ${e.meta?.reason ?? ''}` : ''}`.trim(),
  );

export async function dropTriggers(db: TestDatabase, table: string) {
  const list = {
    postgres: `SELECT tgname AS name FROM pg_trigger WHERE tgrelid = '${table}'::regclass AND NOT tgisinternal`,
    mariadb: `SELECT trigger_name AS name FROM information_schema.triggers WHERE trigger_schema = DATABASE() AND event_object_table = '${table}'`,
    sqlite: `SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = '${table}'`,
  };
  const names = (await shell(db, list[db.name])).map(({ name }: { name: string }) => name);
  await shell(
    db,
    ...names.map((name: string) =>
      db.name === 'postgres' ? `DROP TRIGGER "${name}" ON ${table}` : `DROP TRIGGER ${name}`,
    ),
  );
}
