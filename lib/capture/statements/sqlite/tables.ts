import { messageOf } from '../../../entry/errors.js';
import { sqlite } from '../../../storage/dialects/sqlite/dialect.js';
import type { ColumnShape } from '../../plan/column-kind.js';
import type { TableDialect } from '../../plan/table-dialect.js';
import { access } from './access.js';

function read({ kind, type, isKey }: ColumnShape, value: string): string {
  if (kind === 'binary' && isKey) return `CASE WHEN ${value} IS NOT NULL THEN lower(hex(${value})) END`;
  return type === 'jsonb' ? `json(${value})` : value;
}

export const sqliteTables: TableDialect = {
  ...sqlite,
  home: ({ driver }) => driver.database,
  zone: () => 'Z',
  hasArrays: false,
  read,
  cell: (_shape, given) => (typeof given === 'boolean' ? String(+given) : given),
  bytes: (hex) => `X'${hex}'`,
  truth: (value) => String(+value),
  fromText({ kind, type }, text, bind) {
    // SQLite has no word for infinity, and reads a number that is too large as that.
    if (kind === 'float' && /^-?Infinity$/.test(text)) return text.replace('Infinity', '9e999');
    return type === 'jsonb' ? `jsonb(${bind()})` : undefined;
  },
  // The column may have fewer digits than an entry.
  atMillisecond: (column, from) => `strftime('%Y-%m-%d %H:%M:%f', ${column}) = ${from}`,
  overriding: '',
  lock: () => '',
  allRows: '',
  access,
  isUnreadable: (error) => messageOf(error).includes('no such column'),
};
