// Holds the tables against the trail after a scenario.
import assert from 'node:assert/strict';
import type { DataSource } from 'typeorm';

export const ACCOUNTS = 100;

export async function openBooks(db: DataSource) {
  await db.query(
    'CREATE TABLE account (id integer PRIMARY KEY, balance integer NOT NULL, moves integer NOT NULL)',
  );
  await db.query('CREATE TABLE transfer (id varchar(64) PRIMARY KEY, amount integer NOT NULL)');
  await db.query(
    `INSERT INTO account VALUES ${Array.from({ length: ACCOUNTS }, (_, id) => `(${id}, 0, 0)`)}`,
  );
}

/** Makes the database refuse the entry of every transfer of 13. */
export async function refuseSomeEntries(db: DataSource) {
  await db.query(
    `ALTER TABLE audit_logs ADD CONSTRAINT unlucky CHECK (new_values NOT LIKE '{"amount":13,%')`,
  );
}

export async function compare(db: DataSource, acknowledged: string[]) {
  const transfers = new Set<string>((await db.query('SELECT id FROM transfer')).map(({ id }: any) => id));
  const accounts: any[] = await db.query('SELECT * FROM account');
  assert.equal(
    accounts.reduce((sum, { balance }) => sum + balance, 0),
    0,
  );
  assert.deepEqual(
    acknowledged.filter((id) => !transfers.has(id)),
    [],
    'An acknowledged transfer is gone.',
  );

  const changes = new Set([...transfers].map((id) => `Transfer ${id}`));
  for (const { id, moves } of accounts)
    for (let move = 1; move <= moves; move++) changes.add(`Account ${id} ${move}`);
  const committed = changes.size;
  const lastMove = new Map<string, number>();
  const entries: any[] = await db.query(
    "SELECT entity_type, entity_id, new_values FROM audit_logs WHERE kind <> 'system' ORDER BY id",
  );
  for (const { entity_type: type, entity_id: id, new_values: values } of entries) {
    const { moves } = JSON.parse(values);
    assert.ok(
      changes.delete(`${type} ${id}${moves ? ` ${moves}` : ''}`),
      `An entry of ${type} ${id} has no change.`,
    );
    assert.ok(!(moves <= lastMove.get(id)!), `The entries of account ${id} are out of order.`);
    lastMove.set(id, moves);
  }
  return { committed, entries: entries.length, withoutEntry: changes.size };
}

/** The sessions of other clients on this database, and how many of them are inside a transaction. */
export async function sessions(db: DataSource) {
  const [row] = await db.query(
    db.options.type === 'postgres'
      ? `SELECT COUNT(*) AS total, COUNT(xact_start) AS open FROM pg_stat_activity
         WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`
      : `SELECT COUNT(*) AS total, (SELECT COUNT(*) FROM information_schema.innodb_trx) AS open
         FROM information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()`,
  );
  return { total: Number(row.total), open: Number(row.open) };
}
