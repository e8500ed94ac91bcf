import type { EntityManager } from 'typeorm';
import type { Dice, Schema } from './differential-schemas.js';

export interface Statement {
  /** Says what it does, for the message of a failure. */
  label: string;
  run(manager: EntityManager): Promise<unknown>;
}

type Condition = [sql: string | object, parameters?: object];

/** A few inserts, and then anything. */
export function randomStatements(schema: Schema, dice: Dice, count: number): Statement[] {
  const { name, key, value, parent, child, isComposite } = schema;
  const table = parent.options.name;
  const small = () => dice.below(3);
  const someKey = () => ({ k: dice.pick(key.values), ...(isComposite && { part: dice.below(2) }) });
  const someValue = () => (dice.oneIn(6) ? null : dice.pick(value.values));
  const row = () => ({
    part: 0,
    ...someKey(),
    v: someValue(),
    n: small(),
    pos: dice.below(8),
    note: dice.pick(['x', 'y']),
  });
  const rows = () => Array.from({ length: 1 + small() }, row);
  const condition = (): Condition =>
    dice.pick<() => Condition>([
      () => [someKey()],
      () => [{ n: small() }],
      () => ['pos > :least', { least: dice.below(5) }],
      () => ['n = :n OR pos < 3 -- either', { n: small() }],
      () => ['1 = 1'],
      () => [`pos IN (SELECT pos FROM ${table} WHERE n <= :n)`, { n: small() }],
      () => [`pos > (SELECT MIN(pos) FROM ${table})`],
      () => [`n IN (SELECT 0 UNION SELECT MAX(n) FROM ${table})`],
      () => ['SIGN(pos - 3) = 1'],
    ])();
  const changes = (): object =>
    dice.pick<() => object>([
      () => ({ v: someValue() }),
      () => ({ v: someValue(), note: 'z' }),
      () => ({ n: dice.below(4) }),
      () => ({ n: () => 'n + 1' }),
      () => ({ pos: () => 'pos - 1' }),
      () => ({ pos: () => 'pos + 1' }),
      () => ({ k: dice.pick(key.values) }),
      () => ({ part: () => '1 - part' }),
    ])();

  // The builders fill in the objects that they are given, and each statement is run twice.
  const copy = <T extends object>(all: T[]) => all.map((each) => ({ ...each }));
  const inserting = (m: EntityManager, all: object[]) =>
    m.createQueryBuilder().insert().into(parent).values(copy(all));
  const updating = (m: EntityManager, set: object, [sql, parameters]: Condition) =>
    m
      .createQueryBuilder()
      .update(parent)
      .set({ ...set })
      .where(sql, parameters);
  const deleting = (m: EntityManager, [sql, parameters]: Condition) =>
    m.createQueryBuilder().delete().from(parent).where(sql, parameters);
  const statement =
    <Input extends unknown[]>(
      kind: string,
      draw: () => [...Input],
      run: (m: EntityManager, ...input: Input) => Promise<unknown>,
    ) =>
    (): Statement => {
      const input = draw();
      const shown = JSON.stringify(input, (_, each) => (typeof each === 'function' ? each() : each));
      return { label: `${kind} ${shown}`, run: (m) => run(m, ...input) };
    };

  const insert = statement(
    'insert',
    () => [row()],
    (m, one) => inserting(m, [one]).execute(),
  );
  const adopt = statement(
    'insert child',
    () => [small()],
    (m, n) =>
      m
        .createQueryBuilder()
        .insert()
        .into(child!, ['k', 'part'])
        .values({
          k: () => `(SELECT k FROM ${table} WHERE n >= ${n} ORDER BY pos, k, part LIMIT 1)`,
          part: () => `(SELECT part FROM ${table} WHERE n >= ${n} ORDER BY pos, k, part LIMIT 1)`,
        })
        .execute(),
  );
  const update = statement(
    'update',
    () => [changes(), condition()],
    (m, set, where) => updating(m, set, where).execute(),
  );
  const kinds = [
    insert,
    statement(
      'insert many',
      () => [rows()],
      (m, all) => inserting(m, all).execute(),
    ),
    statement(
      'insert or ignore',
      () => [rows()],
      (m, all) => inserting(m, all).orIgnore().updateEntity(false).execute(),
    ),
    statement(
      'upsert',
      () => [rows()],
      (m, all) =>
        inserting(m, all)
          .orUpdate(['v', 'n'], isComposite ? ['k', 'part'] : ['k'])
          .updateEntity(false)
          .execute(),
    ),
    statement(
      'save',
      () => [row()],
      (m, one) => m.save(parent, { ...one }),
    ),
    ...[update, update, update, update],
    statement(
      'delete',
      () => [condition()],
      (m, where) => deleting(m, where).execute(),
    ),
    ...(child ? [adopt] : []),
  ];
  if (name === 'mariadb') {
    kinds.push(
      statement(
        'ordered update',
        () => [changes(), dice.pick([undefined, 1, 2])],
        (m, set, limit) =>
          updating(m, set, ['pos > 0'])
            .orderBy({ pos: 'DESC', k: 'ASC', part: 'ASC' })
            .limit(limit)
            .execute(),
      ),
    );
  }
  if (name === 'postgres' && !child) {
    const around = (
      m: EntityManager,
      inner: Parameters<ReturnType<EntityManager['createQueryBuilder']>['addCommonTableExpression']>[0],
    ) =>
      m
        .createQueryBuilder()
        .addCommonTableExpression(inner, 'done')
        .select('*')
        .from('done', 'd')
        .orderBy('pos')
        .getRawMany();
    kinds.push(
      statement(
        'update in WITH',
        () => [changes(), condition()],
        (m, set, [sql, parameters]) =>
          around(
            m,
            updating(m, set, [typeof sql === 'string' ? `${sql}\n` : sql, parameters]).returning('pos, n'),
          ),
      ),
      statement(
        'delete in WITH',
        () => [small()],
        (m, n) => around(m, deleting(m, [{ n }]).returning(['pos'])),
      ),
    );
  }
  const start = [insert, insert, insert, insert, ...(child ? [adopt, adopt] : [])];
  return [...start, ...Array.from({ length: count }, () => dice.pick(kinds))].map((make) => make());
}
