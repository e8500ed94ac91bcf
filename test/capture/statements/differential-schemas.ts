import { createHash } from 'node:crypto';
import { EntitySchema } from 'typeorm';
import type { DatabaseName } from '../../support/databases.js';
import { SETTINGS, TYPES, type ColumnType } from './differential-types.js';

/** The same seed gives the same choices. */
export class Dice {
  private thrown = 0;

  constructor(private readonly seed: string) {}

  below(limit: number): number {
    return createHash('md5').update(`${this.seed} ${this.thrown++}`).digest().readUInt32BE() % limit;
  }

  oneIn(times: number): boolean {
    return this.below(times) === 0;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }
}

export type Schema = ReturnType<typeof randomSchema>;

/** A table with a key `k`, perhaps also `part`, and values `v`, `n`, `pos` and `note`; perhaps with a child. */
export function randomSchema(name: DatabaseName, number: number, dice: Dice) {
  const keys = TYPES[name].filter(({ valueOnly }) => !valueOnly);
  const values = TYPES[name].filter(({ column }) => !column.generated).reverse();
  // In turn, so that a short run has every type.
  const [key, value] = [keys[number % keys.length], values[number % values.length]];
  const isCounter = Boolean(key.column.generated);
  const isSpatial = name === 'mariadb' && /point|geometry/.test(String(value.column.type));
  const shape = isCounter
    ? 'table'
    : dice.pick(['table', 'table', 'table', 'view', name === 'sqlite' || isSpatial ? 'table' : 'partitions']);
  const isComposite = shape === 'partitions' || (!isCounter && dice.oneIn(3));
  const hasChild = shape === 'table' && !dice.oneIn(3);
  const limits = {
    sqlite: [],
    postgres: ['column', 'no updates', 'policies', 'policies, no updates'],
    mariadb: ['column', 'no updates'],
  }[name];
  const limit = limits.length && shape !== 'view' && dice.oneIn(3) ? dice.pick(limits) : 'none';
  const [table, childTable] = [`parent${number}`, `child${number}`];
  const typed = ({ column }: ColumnType, use: string) => ({
    ...column,
    ...(name === 'postgres' && column.enum && { enumName: `${table}_${use}` }),
    ...(name === 'sqlite' && column.generated && { type: 'integer' as const }),
  });
  const columns = {
    k: { ...typed(key, 'k'), primary: true },
    part: { type: Number, primary: isComposite, default: 0 },
    v: { ...typed(value, 'v'), nullable: true },
    n: { type: Number, default: 0 },
    pos: { type: Number, nullable: true, unique: shape !== 'partitions' && !dice.oneIn(3) },
    note: { type: String, nullable: true, select: limit !== 'column' },
  };
  const stored = new EntitySchema<any>({ name: table, columns });
  const parent =
    shape === 'view' ? new EntitySchema<any>({ name: `${table}_view`, synchronize: false, columns }) : stored;
  const { generated, ...reference } = typed(key, 'k');
  const child = new EntitySchema<any>({
    name: childTable,
    columns: {
      id: { type: Number, primary: true, generated: true },
      k: { ...reference, nullable: true },
      part: { type: Number, nullable: true },
    },
    relations: {
      parent: {
        type: 'many-to-one',
        target: table,
        joinColumn: (isComposite ? ['k', 'part'] : ['k']).map((each) => ({
          name: each,
          referencedColumnName: each,
        })),
        onDelete: dice.pick(['CASCADE', 'SET NULL'] as const),
        onUpdate: dice.pick(['CASCADE', 'CASCADE', 'SET NULL'] as const),
      },
    },
  });
  return {
    ...{ name, key, value, shape, limit, isComposite, table, parent, stored },
    child: hasChild ? child : undefined,
    settings: SETTINGS[name].filter(() => dice.oneIn(3)),
  };
}

/** What turns the tables that TypeORM has made into those of the schema, and gives `role` its rights. */
export function definitions(schema: Schema, role: string): string[] {
  return [...shaping(schema), ...(schema.limit === 'none' ? [] : limiting(schema, role))];
}

function shaping({ name, shape, table }: Schema): string[] {
  if (shape === 'table') return [];
  if (shape === 'partitions') {
    if (name === 'mariadb') return [`ALTER TABLE ${table} PARTITION BY HASH (part) PARTITIONS 2`];
    return [
      `CREATE TABLE ${table}_all (LIKE ${table} INCLUDING ALL) PARTITION BY LIST (part)`,
      `DROP TABLE ${table}`,
      `ALTER TABLE ${table}_all RENAME TO ${table}`,
      `CREATE TABLE ${table}_0 PARTITION OF ${table} FOR VALUES IN (0)`,
      `CREATE TABLE ${table}_1 PARTITION OF ${table} DEFAULT`,
    ];
  }
  const view = `CREATE VIEW ${table}_view AS SELECT * FROM ${table}`;
  if (name !== 'sqlite') return [view];
  const fresh = 'NEW.k, NEW.part, NEW.v, NEW.n, NEW.pos, NEW.note';
  const row = 'WHERE k = OLD.k AND part = OLD.part';
  const instead = (event: string, body: string) =>
    `CREATE TRIGGER ${table}_${event} INSTEAD OF ${event} ON ${table}_view BEGIN ${body}; END`;
  return [
    view,
    instead('INSERT', `INSERT INTO ${table} (k, part, v, n, pos, note) VALUES (${fresh})`),
    instead('UPDATE', `UPDATE ${table} SET (k, part, v, n, pos, note) = (${fresh}) ${row}`),
    instead('DELETE', `DELETE FROM ${table} ${row}`),
  ];
}

/** Under `policies`, a row whose `n` is 3 can be changed and not seen. */
function limiting({ table, child, limit }: Schema, role: string): string[] {
  const mayUpdate = !limit.includes('no updates');
  const policy = (command: string, rule: string) =>
    `CREATE POLICY may_${command} ON ${table} FOR ${command} ${rule}`;
  const rights = `${limit === 'column' ? 'SELECT (k, part, v, n, pos)' : 'SELECT'}, INSERT, DELETE`;
  return [
    `GRANT ${rights}${limit === 'no updates' ? '' : ', UPDATE'} ON ${table} TO ${role}`,
    ...(child ? [`GRANT SELECT, INSERT ON ${child.options.name} TO ${role}`] : []),
    ...(limit.includes('policies')
      ? [
          `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`,
          policy('select', 'USING (n <> 3)'),
          policy('insert', 'WITH CHECK (true)'),
          policy('delete', 'USING (true)'),
          ...(mayUpdate ? [policy('update', 'USING (true)')] : []),
        ]
      : []),
  ];
}
