import { TABLE_DEFINITIONS, type ColumnType, type TableDefinition, type Tables } from './layout.js';

export type TypeNames = Record<ColumnType | 'serial', string>;

export type Definitions = readonly [name: string, table: TableDefinition][];

export const DEFINITIONS: Definitions = Object.entries(TABLE_DEFINITIONS);

export function columnClauses({ columns, primaryKey }: TableDefinition, types: TypeNames): string[] {
  const clauses = Object.entries(columns).map(([name, type]) => {
    const typeName = types[type.replace('!', '') as keyof TypeNames];
    return `${name} ${typeName}${type.endsWith('!') ? ' NOT NULL' : ''}`;
  });
  return primaryKey ? [...clauses, `PRIMARY KEY (${primaryKey})`] : clauses;
}

export function doubleQuote(identifier: string): string {
  return `"${identifier.replaceAll('"', '""')}"`;
}

/** For the databases that have partial indexes and `CREATE INDEX IF NOT EXISTS`. */
export function standardDdl(tables: Tables, types: TypeNames, definitions = DEFINITIONS): string[] {
  return definitions.flatMap(([name, table]) => [
    `CREATE TABLE IF NOT EXISTS ${tables.path(name)} (${columnClauses(table, types).join(', ')})`,
    ...Object.entries(table.indexes ?? {}).map(
      ([index, { columns, unique, unlessNull }]) =>
        `CREATE ${unique ? 'UNIQUE ' : ''}INDEX IF NOT EXISTS ${doubleQuote(`${tables.prefix}${name}_${index}`)} ` +
        `ON ${tables.path(name)} (${columns.join(', ')})` +
        (unlessNull ? ` WHERE ${unlessNull} IS NOT NULL` : ''),
    ),
  ]);
}
