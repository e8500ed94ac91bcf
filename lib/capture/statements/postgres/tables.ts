import { errorCode } from '../../../storage/dialect.js';
import { postgres } from '../../../storage/dialects/postgres/dialect.js';
import { ROUNDING, hasTimeZone, type ColumnShape } from '../../plan/column-kind.js';
import { arrayText, hstoreText } from '../../plan/column-text.js';
import type { TableDialect } from '../../plan/table-dialect.js';
import { access } from './access.js';
import { postgresSchemas } from './schemas.js';
import { underUsualSettings } from './settings.js';

// No `::` casts: TypeORM would take `::text` for a parameter if the statement has one named `text`.
const asText = (value: string): string => `CAST(${value} AS text)`;
const jsonText = (value: string): string => `(to_json(${value}) #>> '{}')`;

function read({ kind, type, isArray, isKey }: ColumnShape, value: string): string {
  if (isArray) {
    return asText(`to_json(${kind === 'instant' || kind === 'date' ? value : `CAST(${value} AS text[])`})`);
  }
  if (kind === 'binary') {
    return isKey
      ? `encode(${value}, 'hex')`
      : `length(${value}) || chr(58) || encode(sha256(${value}), 'hex')`;
  }
  // to_json writes ISO 8601 whatever DateStyle says.
  if (hasTimeZone(type)) return `replace(${jsonText(`${value} AT TIME ZONE 'UTC'`)} || 'Z', 'yZ', 'y')`;
  if (kind === 'instant' || kind === 'date' || type === 'inet') return jsonText(value);
  if (type === 'hstore') return asText(`to_json(${value})`);
  return asText(type === 'money' ? `CAST(${value} AS numeric)` : value);
}

/** The text that PostgreSQL takes for a cell, where that is not the cell itself. */
function input({ type, isArray }: ColumnShape, cell: string): string {
  if (isArray && cell.startsWith('[')) return arrayText(JSON.parse(cell) as unknown[], String);
  if (type === 'hstore' && cell.startsWith('{')) return hstoreText(JSON.parse(cell) as object);
  return hasTimeZone(type) ? cell.replace(/ BCZ$/, 'Z BC') : cell;
}

const LOCKS = { update: ' FOR NO KEY UPDATE', delete: ' FOR UPDATE', read: '' };
/** Built-in types, whose names mean the same under any `search_path`. */
const RESPELLING =
  /^(numeric|real|double|money|smallint|integer|bigint|boolean|time|timestamp|date|interval|uuid|inet|cidr|macaddr8?|jsonb|bytea|(int[48]|num|ts|tstz|date)(multi)?range)\b|^(character\(|text\[|character varying.*\[)/;
const WHOLE = /^-?\d+(\.\d+)?$/;
const UUID = /^[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}$/i;

export const postgresTables: TableDialect = {
  ...postgres,
  home: ({ driver }) => driver.schema,
  schemas: postgresSchemas,
  zone: () => '',
  hasArrays: true,
  read: (shape, value) => underUsualSettings(shape, value, (inner) => read(shape, inner)),
  input,
  cell: ({ kind }, given) => (ROUNDING.includes(kind) ? undefined : String(given)),
  bytes: (hex) => `decode('${hex}', 'hex')`,
  foldsUuids: true,
  truth: String,
  // As text, an amount would be read by the session's `lc_monetary`.
  fromText: ({ type, isArray }, text) =>
    type === 'money' && !isArray && WHOLE.test(text) ? `CAST(${text} AS money)` : undefined,
  refuses: ({ kind, type, isArray }, text) =>
    !isArray &&
    !(kind === 'integer' || kind === 'bigint' ? WHOLE : type === 'uuid' ? UUID : /^[^\0]*$/).test(text),
  overriding: ' OVERRIDING SYSTEM VALUE',
  stored: (type, value) => (RESPELLING.test(type) ? `CAST(${value} AS ${type})` : undefined),
  lock: (purpose) => LOCKS[purpose],
  allRows: '',
  access,
  isUnreadable: (error) => ['42501', '42703'].includes(errorCode(error)),
};
