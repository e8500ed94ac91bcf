import { setTimeout as sleep } from 'node:timers/promises';
import { AuditLifecycleService, Audited, PersonalData } from 'nestjs-audit-chain';
import type { AuditEntry, AuditOptions } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { withApp } from '../support/app.js';
import type { AppSetup, TestApp } from '../support/app.js';
import { createDatabase } from '../support/databases.js';
import type { DatabaseName, TestDatabase } from '../support/databases.js';

@Entity()
@Audited()
export class Item {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited({ chain: false })
export class Visit {
  @PrimaryColumn() id: number;
  @PersonalData() @Column({ type: 'varchar', nullable: true }) guest: string | null;
}

@Entity()
@Audited()
export class Member {
  @PrimaryColumn() id: number;
  @PersonalData() @Column() email: string;
  @Column({ default: 'free' }) plan: string;
}

export const KEY = { id: 'k1', secret: 'the first secret of the tests' };
export const NEXT_KEY = { id: 'k2', secret: 'the second secret of the tests' };
export const TOMORROW = new Date(Date.now() + 86_400_000);
export const EVERYTHING = { before: TOMORROW, includeChained: true };

export type Lifecycle = TestApp & { lifecycle: AuditLifecycleService };

export function withLifecycle<T>(
  on: DatabaseName | TestDatabase,
  audit: AuditOptions,
  test: (t: Lifecycle) => Promise<T>,
  setup: AppSetup = {},
) {
  const whole = { entities: [Item, Visit, Member], typeorm: { poolSize: 4 }, audit, ...setup };
  return withApp(on, whole, (t) => test({ ...t, lifecycle: t.app.get(AuditLifecycleService) }));
}

export async function withDatabase(name: DatabaseName, test: (db: TestDatabase) => Promise<unknown>) {
  const db = await createDatabase(name);
  try {
    await test(db);
  } finally {
    await db.drop();
  }
}

/** `count` rows with ids from `first` on. */
export function rows(first: number, count: number) {
  return Array.from({ length: count }, (_, at) => ({ id: first + at }));
}

/** An instant after all that has been recorded, and before all that will be. */
export async function moment(): Promise<Date> {
  await sleep(3);
  const now = new Date();
  await sleep(3);
  return now;
}

/** The entries that are not system entries, as `Item:1`. */
export async function left(t: TestApp): Promise<string[]> {
  const ordinary = (await t.entries()).filter(({ kind }) => kind !== 'system');
  return ordinary.map(({ entityType, entityId }) => `${entityType}:${entityId}`);
}

export async function systemEntries(t: TestApp, event: string): Promise<AuditEntry[]> {
  return (await t.entries()).filter((entry) => entry.kind === 'system' && entry.event === event);
}

/** Everything in the table of entries, as one text. */
export async function stored(t: TestApp): Promise<string> {
  // A query drains the inbox, if there is one.
  await t.query.count();
  return JSON.stringify(await t.dataSource.query('SELECT * FROM audit_logs'));
}

export async function reasons(t: TestApp): Promise<string[]> {
  return [...new Set((await t.chain.verifyChain()).errors.map(({ reason }) => reason))];
}
