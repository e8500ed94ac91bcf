import type { DataSource, EntityMetadata } from 'typeorm';

export type ColumnMetadata = EntityMetadata['columns'][number];
export type RelationMetadata = EntityMetadata['relations'][number];

/** How the values of a column are read and written down. */
export type ColumnKind =
  | 'boolean'
  | 'integer'
  | 'bigint'
  | 'decimal'
  | 'float'
  | 'instant'
  | 'date'
  | 'json'
  | 'list'
  | 'enum'
  | 'binary'
  | 'text';

const KINDS: [RegExp, ColumnKind][] = [
  [/^bool(ean)?$/, 'boolean'],
  [/^(bigint|int8|unsigned big int)$/, 'bigint'],
  [/^((tiny|small|medium)?int(eger|2|4)?|year)$/, 'integer'],
  [/^(numeric|decimal|dec|fixed|money)$/, 'decimal'],
  [/^(real|float[48]?|double( precision)?)$/, 'float'],
  [/^(timestamp|datetime)/, 'instant'],
  [/^date$/, 'date'],
  [/^(jsonb?|simple-json|hstore)$/, 'json'],
  [/^(simple-array|set)$/, 'list'],
  [/^(simple-)?enum$/, 'enum'],
  [/^(bytea|(var)?binary|(tiny|medium|long)?blob)$/, 'binary'],
];

/** The type as declared if that is a name, or else what the driver makes of `String`, `Number` and the like. */
export function typeName(column: ColumnMetadata, dataSource: DataSource): string {
  if (typeof column.type === 'string') return column.type;
  return column.type === Boolean ? 'boolean' : dataSource.driver.normalizeType(column);
}

export function columnKind(type: string): ColumnKind {
  return KINDS.find(([pattern]) => pattern.test(type))?.[1] ?? 'text';
}

export interface ColumnShape {
  kind: ColumnKind;
  type: string;
  isArray: boolean;
  srid: number;
  /** 0 if none is declared. */
  length: number;
  /** Binary keys are read whole, as hex. Other binary values are read as `size:sha256`. */
  isKey: boolean;
}

export function hasTimeZone(type: string): boolean {
  return type === 'timestamptz' || type === 'timestamp with time zone';
}

/** A column of these kinds may round what it is given. */
export const ROUNDING: readonly ColumnKind[] = ['decimal', 'float', 'instant'];
