import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AuditHealthIndicator } from 'nestjs-audit-chain';
import type { TestApp } from '../../support/app.js';
import { createDatabase, withConnection } from '../../support/databases.js';
import type { DatabaseName, TestDatabase } from '../../support/databases.js';

export const KEYS = [{ id: 'k1', secret: 'a secret that is long enough for a chain' }];

export const range = (first: number, last: number) =>
  Array.from({ length: last - first + 1 }, (_, index) => first + index);

/** Records one call for each number, all at once. Naming a query runner's manager means not waiting for them. */
export async function call(t: TestApp, numbers: number[], details: object = {}) {
  const { manager } = t.dataSource.createQueryRunner();
  await Promise.all(
    numbers.map((n) =>
      t.audit.recordCall({ url: 'http://127.0.0.1/orders', description: String(n), manager, ...details }),
    ),
  );
}

/** The numbers of the stored calls, in the order of their ids. */
export async function stored(t: TestApp): Promise<number[]> {
  const rows = await t.dataSource.query("SELECT description FROM audit_logs WHERE kind = 'call' ORDER BY id");
  return rows.map(({ description }: { description: string }) => Number(description));
}

export async function counts(t: TestApp) {
  const { queued, lost } = (await t.app.get(AuditHealthIndicator).isHealthy()).audit;
  return { queued, lost };
}

/** A new database and a path for a spool, for each test of the surrounding `describe`. */
export function usePlace(name: DatabaseName) {
  const place = {} as { db: TestDatabase; spoolDir: string };
  let folder: string;
  beforeEach(async () => {
    folder = mkdtempSync(join(tmpdir(), 'audit-spool-'));
    Object.assign(place, { db: await createDatabase(name), spoolDir: join(folder, 'spool') });
  });
  afterEach(async () => {
    rmSync(folder, { recursive: true });
    await place.db.drop();
  });
  return place;
}

/** Makes the database refuse the entries for which `condition` holds. Returns what undoes that. */
export async function refuseEntries(db: TestDatabase, condition = '1 = 1') {
  const run = (text: string) => withConnection(db.options, (plain) => plain.query(text));
  const trigger = 'CREATE TRIGGER refuse BEFORE INSERT ON audit_logs FOR EACH ROW';
  await run(
    {
      sqlite: `${trigger} WHEN ${condition} BEGIN SELECT RAISE(ABORT, 'not now'); END`,
      mariadb: `${trigger} IF ${condition} THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'not now'; END IF`,
      postgres: `CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not now'; END $$;
        ${trigger} WHEN (${condition}) EXECUTE FUNCTION refuse()`,
    }[db.name],
  );
  return () => run(`DROP TRIGGER refuse${db.name === 'postgres' ? ' ON audit_logs' : ''}`);
}
