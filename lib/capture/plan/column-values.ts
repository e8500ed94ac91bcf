import { parseExactJson } from '../../entry/exact-json.js';
import type { Cell } from '../../storage/dialect.js';
import type { ColumnMetadata, ColumnShape } from './column-kind.js';

export type Decode = (cell: Cell) => unknown;

const NUMBER = /^-?\d+(\.\d+)?$/;

function parseJson(text: string): unknown {
  try {
    return parseExactJson(text);
  } catch {
    return text;
  }
}

/** `zone` is how the driver reads a time that has none: '' for local time, 'Z' or an offset. */
function instant(cell: string | number, zone: string): unknown {
  const parts = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?$/.exec(String(cell));
  return (parts && new Date(`${parts[1]}T${parts[2]}${parts[3] ?? zone}`).toJSON()) ?? cell;
}

/** SQLite keeps a decimal as a plain number, unrounded. It gets the zeros that the others would show. */
function decimal(text: string, scale = 0): string {
  if (!NUMBER.test(text) || !scale) return text;
  const [whole, fraction = ''] = text.split('.');
  return `${whole}.${fraction.padEnd(scale, '0')}`;
}

/** The number with the fewest digits that single precision stores as this one. */
function narrowed(value: number, scale: number | undefined): number {
  if (Math.fround(value) !== value) return value;
  if (scale) return Number(value.toFixed(scale));
  for (let digits = 1; digits <= 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return short;
  }
  return value;
}

/** How the database and its driver give the cells of a column. */
interface Source {
  zone: string;
  isWidened: boolean;
}

function scalar(
  { kind, isKey }: ColumnShape,
  column: ColumnMetadata,
  { zone, isWidened }: Source,
): (cell: string | number) => unknown {
  switch (kind) {
    case 'boolean':
      return (cell) => cell !== 'false' && String(cell) !== '0';
    case 'integer':
      return (cell) => (cell !== '' && Number.isSafeInteger(Number(cell)) ? Number(cell) : cell);
    case 'float':
      return (cell) => {
        if (cell === '' || !Number.isFinite(Number(cell))) return cell;
        return isWidened ? narrowed(Number(cell), column.scale) : Number(cell);
      };
    case 'decimal':
      return (cell) => decimal(String(cell), column.scale ?? 0);
    case 'instant':
      return (cell) => instant(cell, zone);
    case 'json':
      return (cell) => parseJson(String(cell));
    case 'list':
      return (cell) => (cell === '' ? [] : String(cell).split(','));
    case 'enum':
      return (cell) => column.enum?.find((member) => String(member) === String(cell)) ?? cell;
    case 'binary':
      return (cell) => {
        const summary = isKey ? null : /^(\d+):([\da-f]{64})$/.exec(String(cell));
        return summary ? { size: Number(summary[1]), sha256: summary[2] } : cell;
      };
    default:
      return String;
  }
}

/** Turns what `TableDialect.read` gives into the value that an entry shows. */
export function decoder(shape: ColumnShape, column: ColumnMetadata, source: Source): Decode {
  const one = scalar(shape, column, source);
  if (!shape.isArray) return (cell) => (cell === null ? null : one(cell));
  const nested = (item: unknown): unknown =>
    Array.isArray(item) ? item.map(nested) : item === null ? null : one(item as string);
  return (cell) => (cell === null ? null : nested(JSON.parse(cell as string)));
}
