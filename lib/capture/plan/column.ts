import { types } from 'node:util';
import type { DataSource } from 'typeorm';
import { JsonText } from '../../entry/json-text.js';
import type { Cell } from '../../storage/dialect.js';
import {
  columnKind,
  typeName,
  type ColumnKind,
  type ColumnMetadata,
  type ColumnShape,
} from './column-kind.js';
import { decoder, type Decode } from './column-values.js';
import type { TableDialect } from './table-dialect.js';

const LARGE_JSON = 500_000;
const NUMERIC: readonly ColumnKind[] = ['integer', 'bigint', 'decimal', 'float'];

/** One column of a table, and how its values travel between SQL, entries and entities. */
export class Column {
  /** Quoted. */
  readonly name: string;
  readonly kind: ColumnKind;
  readonly decode: Decode;
  readonly zone: string;
  readonly shape: ColumnShape;
  /** Its cells have the digits of a double, and its entries those of single precision. */
  readonly isWidened: boolean;

  constructor(
    readonly metadata: ColumnMetadata,
    isKey: boolean,
    private readonly dialect: TableDialect,
    private readonly dataSource: DataSource,
  ) {
    const type = typeName(metadata, dataSource);
    this.name = dialect.quote(metadata.databaseName);
    this.kind = columnKind(type);
    this.zone = dialect.zone(dataSource);
    this.shape = {
      kind: this.kind,
      type,
      isKey,
      isArray: metadata.isArray && dialect.hasArrays,
      srid: metadata.srid ?? 0,
      length: Number(metadata.length) || 0,
    };
    this.isWidened = dialect.widens?.(this.shape) ?? false;
    this.decode = decoder(this.shape, metadata, this);
  }

  /** The expression that reads this column, or another value of its type, as a cell. */
  read(value: string = this.name): string {
    return this.dialect.read(this.shape, value);
  }

  /** As `decode`, except that large JSON stays text, which the pipeline can compare and hash as it is. */
  decodeLazily(cell: Cell): unknown {
    const isLarge = typeof cell === 'string' && cell.length > LARGE_JSON;
    return isLarge && this.kind === 'json' && !this.shape.isArray
      ? new JsonText(cell, this.decode)
      : this.decode(cell);
  }

  /** The column where it cannot be read: each of its cells is null. */
  unread(): Column {
    return Object.assign(Object.create(this) as Column, { read: () => 'NULL' });
  }

  /** A cell of a key column as SQL. */
  literal(cell: Cell): string {
    if (cell === null) return 'NULL';
    const { dialect, shape } = this;
    const text = dialect.input?.(shape, String(cell)) ?? String(cell);
    if (this.kind === 'binary' && /^[\da-f]*$/.test(text)) return dialect.bytes(text);
    const special = dialect.fromText?.(shape, text, () => dialect.literal(text));
    if (special) return special;
    // MySQL would compare a quoted number as a float, and so confuse neighbouring bigints.
    const isNumber = NUMERIC.includes(this.kind) && this.kind !== 'float' && /^-?\d+(\.\d+)?$/.test(text);
    return isNumber || typeof cell === 'number' ? text : dialect.literal(text);
  }

  /** What TypeORM sends to the database for an entity's value. */
  persisted(value: unknown): unknown {
    return this.dataSource.driver.preparePersistentValue(value, this.metadata);
  }

  /** The cell that storing a `persisted` value would give; undefined if only the database can tell. */
  cellFor(persisted: unknown): Cell | undefined {
    if (persisted === null) return null;
    if (ArrayBuffer.isView(persisted)) {
      const hex = Buffer.from(persisted as Uint8Array).toString('hex');
      return this.dialect.bytesCell ? this.dialect.bytesCell(this.shape, hex) : hex;
    }
    if (typeof persisted === 'boolean') return this.dialect.cell(this.shape, persisted);
    if (!['string', 'number', 'bigint'].includes(typeof persisted)) return undefined;
    const text = (persisted as string).toString();
    if (this.kind === 'integer' || this.kind === 'bigint')
      return /^-?\d+$/.test(text) ? BigInt(text).toString() : undefined;
    return this.kind === 'binary' ? undefined : this.dialect.cell(this.shape, text);
  }

  /** An entity's value of a key column, as an entry would show it. */
  keyValue(value: unknown): unknown {
    if (types.isDate(value) && this.kind === 'instant') return value.toJSON();
    // A driver would take the `entityId` "true" for false.
    if (this.kind === 'boolean' && (value === 'true' || value === 'false') && !this.metadata.transformer)
      return value === 'true';
    const persisted = this.persisted(value);
    if (types.isDate(persisted)) return persisted.toJSON();
    const decoded = this.decode(this.cellFor(persisted) ?? String(persisted));
    const lowerCase = this.shape.type === 'uuid' && this.dialect.foldsUuids;
    return lowerCase ? String(decoded).toLowerCase() : decoded;
  }

  /**
   * Whether a key that has a transformer is given as an entry shows it, and not as the entity holds
   * it. A form counts if it survives the way there and back; where both do, `ifBoth` decides.
   */
  isStoredKey(id: string | number, ifBoth: boolean): boolean {
    const text = String(id);
    const survives = (thereAndBack: () => unknown): boolean => {
      try {
        return String(thereAndBack()) === text;
      } catch {
        return false;
      }
    };
    if (!survives(() => this.keyValue(this.entityValue(this.decode(text))))) return false;
    return ifBoth || !survives(() => this.entityValue(this.keyValue(id)));
  }

  /** An entry's value as the entity would hold it. Binary content is not in the trail, and stays a summary. */
  entityValue(value: unknown): unknown {
    let stored = value;
    if (typeof value === 'string' && this.kind === 'instant') stored = new Date(value);
    if (typeof value === 'string' && this.kind === 'binary') stored = Buffer.from(value, 'hex');
    else if (value !== null && this.kind === 'binary') return value;
    const transformers = [this.metadata.transformer ?? []].flat();
    return transformers.reduceRight<unknown>((result, transformer) => transformer.from(result), stored);
  }
}
