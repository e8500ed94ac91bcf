import { types } from 'node:util';
import type { DataSource } from 'typeorm';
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

const NUMERIC: readonly ColumnKind[] = ['integer', 'bigint', 'decimal', 'float'];

/** One column of a table, and how its values travel between SQL, entries and entities. */
export class Column {
  /** Quoted. */
  readonly name: string;
  readonly kind: ColumnKind;
  readonly decode: Decode;
  readonly zone: string;
  readonly shape: ColumnShape;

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
    };
    this.decode = decoder(this.shape, metadata, this.zone);
  }

  /** The expression that reads this column, or another value of its type, as a cell. */
  read(value: string = this.name): string {
    return this.dialect.read(this.shape, value);
  }

  /** A cell of a key column as SQL. */
  literal(cell: Cell): string {
    if (cell === null) return 'NULL';
    const text = String(cell);
    if (this.kind === 'binary' && /^[\da-f]*$/.test(text)) return this.dialect.bytes(text);
    // MySQL would compare a quoted number as a float, and so confuse neighbouring bigints.
    const isNumber = NUMERIC.includes(this.kind) && this.kind !== 'float' && /^-?\d+(\.\d+)?$/.test(text);
    return isNumber ? text : this.dialect.literal(text);
  }

  /** What TypeORM sends to the database for an entity's value. */
  persisted(value: unknown): unknown {
    return this.dataSource.driver.preparePersistentValue(value, this.metadata);
  }

  /** The cell that storing a `persisted` value would give; undefined if only the database can tell. */
  cellFor(persisted: unknown): Cell | undefined {
    if (persisted === null) return null;
    if (ArrayBuffer.isView(persisted)) return Buffer.from(persisted as Uint8Array).toString('hex');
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
