import type { EntryRow } from '../entry/entry-row.js';
import { raw, type Sql } from './sql.js';

/** Where the audit tables are. */
export interface TableOptions {
  /** Defaults to `audit_`. */
  tablePrefix?: string;
  /** A PostgreSQL schema or a MySQL database. Defaults to that of the data source. */
  schema?: string;
}

/** `id` is 64 bits, `key` an entity id, `name` up to 255 characters, `hex` a hash or a salt. */
export type ColumnType = 'id' | 'small' | 'flag' | 'time' | 'name' | 'key' | 'hex' | 'text';

export interface TableDefinition {
  /** `serial` is a primary key that the database generates. A type ending in `!` is NOT NULL. */
  columns: Record<string, ColumnType | `${ColumnType}!` | 'serial'>;
  primaryKey?: string;
  indexes?: Record<string, IndexDefinition>;
}

export interface IndexDefinition {
  columns: string[];
  unique?: boolean;
  /** Leaves out the rows in which this column is null, where the database can. */
  unlessNull?: string;
}

const ENTRY_TYPES: Record<keyof EntryRow, ColumnType | `${ColumnType}!`> = {
  version: 'small!',
  chained: 'flag!',
  keyId: 'name',
  kind: 'name!',
  event: 'name!',
  hook: 'name',
  outcome: 'name!',
  severity: 'name!',
  entityType: 'name',
  entityId: 'key',
  formerEntityId: 'key',
  description: 'text',
  oldValues: 'text',
  newValues: 'text',
  personalValues: 'text',
  userId: 'name',
  userType: 'name',
  impersonatorId: 'name',
  tenantId: 'name',
  ipAddress: 'name',
  userAgent: 'text',
  path: 'text',
  requestId: 'name',
  transactionId: 'name',
  batchId: 'name',
  context: 'text',
  meta: 'text',
  createdAt: 'time!',
  actorSalt: 'hex',
  personalSalt: 'hex',
  valuesSalt: 'hex',
  erased: 'text',
  digest: 'hex!',
};

export const ENTRY_FIELDS = Object.keys(ENTRY_TYPES) as (keyof EntryRow)[];

/** Whether a field holds no more than a name. */
export function isName(field: keyof EntryRow): boolean {
  return ENTRY_TYPES[field].startsWith('name');
}

export function columnOf(field: keyof EntryRow): string {
  return field.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

export const ENTRY_COLUMNS = ENTRY_FIELDS.map(columnOf).join(', ');

export const TABLE_DEFINITIONS = {
  logs: {
    columns: {
      id: 'serial',
      ...Object.fromEntries(ENTRY_FIELDS.map((field) => [columnOf(field), ENTRY_TYPES[field]])),
    },
    indexes: {
      record: { columns: ['entity_type', 'entity_id', 'id'] },
      former: { columns: ['former_entity_id'], unlessNull: 'former_entity_id' },
      time: { columns: ['created_at'] },
      user: { columns: ['user_id', 'id'], unlessNull: 'user_id' },
      tenant: { columns: ['tenant_id', 'id'], unlessNull: 'tenant_id' },
      transaction: { columns: ['transaction_id'] },
      batch: { columns: ['batch_id'], unlessNull: 'batch_id' },
    },
  },
  chain: {
    columns: { seq: 'id!', entry_id: 'id!', key_id: 'name', prev_hash: 'hex!', hash: 'hex!' },
    primaryKey: 'seq',
    indexes: { entry: { columns: ['entry_id'], unique: true } },
  },
  waiting: { columns: { entry_id: 'id!' }, primaryKey: 'entry_id' },
  head: {
    columns: { id: 'small!', version: 'small!', chain_id: 'name!', seq: 'id!', hash: 'hex!', key_id: 'name' },
    primaryKey: 'id',
  },
  /** Light entries in the order in which the sealer found them committed, until sinks have them. */
  outbox: { columns: { position: 'serial', entry_id: 'id!' } },
  /** How far each sink has got, and which process serves it until when. */
  cursors: {
    columns: { name: 'name!', seq: 'id!', position: 'id!', owner: 'name', lease_until: 'id' },
    primaryKey: 'name',
  },
} satisfies Record<string, TableDefinition>;

export type TableName = keyof typeof TABLE_DEFINITIONS;
export const TABLE_NAMES = Object.keys(TABLE_DEFINITIONS) as TableName[];

/** The quoted names of the tables, ready to go into a statement. */
export type Tables = Record<TableName, Sql> & {
  prefix: string;
  schema: string | undefined;
  /** The quoted, qualified name of a table or of anything else that has the prefix. */
  path(name: string): string;
};

export function tablesFor(options: TableOptions, quote: (identifier: string) => string): Tables {
  const { tablePrefix: prefix = 'audit_', schema } = options;
  const path = (name: string): string => (schema ? `${quote(schema)}.` : '') + quote(prefix + name);
  const names = Object.fromEntries(TABLE_NAMES.map((name) => [name, raw(path(name))]));
  return { ...(names as Record<TableName, Sql>), prefix, schema, path };
}
