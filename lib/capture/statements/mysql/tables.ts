import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import { ROUNDING, type ColumnShape } from '../../plan/column-kind.js';
import type { TableDialect } from '../../plan/table-dialect.js';

const SPATIAL = /^(geometry|geometrycollection|(multi)?(point|linestring|polygon))$/;

function read({ kind, type, isKey }: ColumnShape, value: string): string {
  const text = (inner: string): string => `CAST(${inner} AS CHAR CHARACTER SET utf8mb4)`;
  if (kind === 'binary' || type === 'vector') {
    return text(isKey ? `LOWER(HEX(${value}))` : `CONCAT(LENGTH(${value}), ':', SHA2(${value}, 256))`);
  }
  if (SPATIAL.test(type)) return text(`ST_AsText(${value})`);
  return text(type === 'bit' ? `BIN(${value})` : value);
}

export const mysqlTables: TableDialect = {
  ...mysql,
  home: ({ driver }) => driver.database,
  zone({ options }) {
    const { timezone, extra } = options as { timezone?: string; extra?: { timezone?: string } };
    return /^(Z|[+-]\d\d:\d\d)$/.exec(extra?.timezone ?? timezone ?? '')?.[0] ?? '';
  },
  hasArrays: false,
  read,
  cell: ({ kind }, given) =>
    typeof given === 'boolean' ? String(+given) : ROUNDING.includes(kind) ? undefined : given,
  bytes: (hex) => `X'${hex}'`,
  truth: (value) => String(+value),
  fromText({ type, srid }, text, bind) {
    if (type === 'bit' && /^[01]+$/.test(text)) return `b'${text}'`;
    return SPATIAL.test(type) ? `ST_GeomFromText(${bind()}, ${srid})` : undefined;
  },
  // An enum sorts by its declaration, and compares as text.
  sortable: ({ kind }, value) => (kind === 'enum' ? `CAST(${value} AS CHAR)` : value),
  overriding: '',
  // It also makes a read see the newest row under REPEATABLE READ, and keeps it from fixing the snapshot.
  lock: () => ' FOR UPDATE',
};
