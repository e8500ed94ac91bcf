import { errorCode } from '../../../storage/dialect.js';
import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import { ROUNDING, type ColumnShape } from '../../plan/column-kind.js';
import type { TableDialect } from '../../plan/table-dialect.js';
import { access } from './access.js';

const SPATIAL = /^(geometry|geometrycollection|(multi)?(point|linestring|polygon))$/;

/** The spellings that these types keep. Others they round or put in order. */
const KEPT: Record<string, RegExp> = {
  time: /^-?\d{2,3}:\d\d:\d\d$/,
  date: /^\d{4}-\d\d-\d\d$/,
  set: /^[^,]*$/,
};

/** In the server's own zone, a TIMESTAMP is the wall-clock time that the driver reads. In another it is told in UTC. */
const IN_SERVER_ZONE = '@@session.time_zone = @@global.time_zone';
const fromUtc = (time: string): string =>
  `CONVERT_TZ(${mysql.literal(time.replace('T', ' ').slice(0, -1))}, '+00:00', @@session.time_zone)`;

function read({ kind, type, isKey }: ColumnShape, value: string): string {
  const text = (inner: string): string => `CAST(${inner} AS CHAR CHARACTER SET utf8mb4)`;
  if (kind === 'binary' || type === 'vector') {
    return text(isKey ? `LOWER(HEX(${value}))` : `CONCAT(LENGTH(${value}), ':', SHA2(${value}, 256))`);
  }
  if (SPATIAL.test(type)) return text(`ST_AsText(${value})`);
  if (type === 'timestamp') {
    const utc = `CONCAT(CONVERT_TZ(${value}, @@session.time_zone, '+00:00'), 'Z')`;
    return text(`IF(${IN_SERVER_ZONE} OR ${value} = 0, CAST(${value} AS CHAR), ${utc})`);
  }
  // A FLOAT is written with six digits, which several values share.
  if (type === 'float') return text(`${value} + 0e0`);
  if (type === 'char' || type === 'nchar' || type === 'national char')
    return text(`IF(@@sql_mode LIKE '%PAD_CHAR%', RTRIM(${value}), ${value})`);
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
  widens: ({ type }) => type === 'float',
  cell({ kind, type, length }, given) {
    if (typeof given === 'boolean') return String(+given);
    if (type === 'bit') return /^\d+$/.test(given) ? BigInt(given).toString(2) : undefined;
    const isKept =
      !ROUNDING.includes(kind) && (KEPT[type]?.test(given) ?? (!length || given.length <= length));
    return isKept ? given : undefined;
  },
  bytesCell({ kind, type, length }, hex) {
    if (type === 'bit') return BigInt(`0x0${hex}`).toString(2);
    if (kind !== 'binary') return undefined;
    return type === 'binary' ? hex.padEnd(2 * length, '0') : hex;
  },
  bytes: (hex) => `X'${hex}'`,
  truth: (value) => String(+value),
  fromText({ type, srid }, text, bind) {
    if (type === 'bit' && /^[01]+$/.test(text)) return `b'${text}'`;
    if (type === 'timestamp' && /^[\d :.-]+Z$/.test(text)) return fromUtc(text);
    return SPATIAL.test(type) ? `ST_GeomFromText(${bind()}, ${srid})` : undefined;
  },
  fromInstant: ({ type }, iso, wallClock) =>
    type === 'timestamp' ? `IF(${IN_SERVER_ZONE}, ${wallClock}, ${fromUtc(iso)})` : wallClock,
  // An enum sorts by its declaration, and compares as text.
  sortable: ({ kind }, value) => (kind === 'enum' ? `CAST(${value} AS CHAR)` : value),
  overriding: '',
  // It also makes a read see the newest row under REPEATABLE READ, and keeps it from fixing the snapshot.
  lock: (purpose) => (purpose === 'read' ? ' LOCK IN SHARE MODE' : ' FOR UPDATE'),
  stored(type, value) {
    const [, name, size = ''] =
      /^(datetime|timestamp|date|time|decimal|binary|float$|double$)(\([\d,]+\))?/.exec(type) ?? [];
    return name && `CAST(${value} AS ${name === 'timestamp' ? 'datetime' : name}${size})`;
  },
  allRows: ' LIMIT 18446744073709551615',
  access,
  isUnreadable: (error) =>
    ['ER_BAD_FIELD_ERROR', 'ER_COLUMNACCESS_DENIED_ERROR', 'ER_TABLEACCESS_DENIED_ERROR'].includes(
      errorCode(error),
    ),
};
