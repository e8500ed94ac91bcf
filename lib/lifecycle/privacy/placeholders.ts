import { randomBytes, randomInt, randomUUID } from 'node:crypto';
import type { DataSource } from 'typeorm';
import { columnKind, typeName, type ColumnMetadata } from '../../capture/plan/column-kind.js';

const WORD = 'anonymized';
/** The day after the epoch: MySQL's TIMESTAMP starts a second after it, in any time zone. */
const EARLY = '1970-01-02';
const NARROW_BITS: Record<string, number> = { tinyint: 7, smallint: 15, int2: 15, mediumint: 23 };
/** Text types whose values have a syntax. */
const FORMS: [RegExp, string][] = [
  [/^time/, '00:00:00'],
  [/^(inet4?|cidr)$/, '0.0.0.0'],
  [/^inet6$/, '::'],
  [/^macaddr/, '00:00:00:00:00:00'],
];

/**
 * A value that says nothing about anyone and that the column accepts; undefined if there is none.
 * One for a unique column is random, never a hash of the old value, which could be guessed.
 */
export function placeholder(column: ColumnMetadata, isUnique: boolean, dataSource: DataSource): unknown {
  if (column.isNullable) return null;
  if (column.relationMetadata) return undefined;
  if (column.isArray) return isUnique ? undefined : [];
  const type = typeName(column, dataSource);
  const length = Number(column.length) || (/^n?char(acter)?$/.test(type) ? 1 : Infinity);
  switch (columnKind(type)) {
    case 'text':
      return text(type, length, isUnique);
    case 'integer':
    case 'bigint':
      return isUnique ? randomInt(1, 2 ** (NARROW_BITS[type] ?? 31)) : 0;
    case 'decimal':
    case 'float':
      return isUnique ? randomInt(10 ** Math.min(7, (column.precision ?? 7) - (column.scale ?? 0))) : 0;
    case 'instant':
      return early(isUnique);
    case 'date':
      return early(isUnique).toISOString().slice(0, 10);
    case 'binary':
      return isUnique ? randomBytes(Math.min(16, length)) : Buffer.alloc(0);
    case 'boolean':
      return false;
    case 'enum':
      return column.enum?.find((value) => value === column.default) ?? column.enum?.[0];
    case 'json':
      return isUnique ? { [WORD]: randomUUID() } : {};
    case 'list':
      return [];
  }
}

function early(isUnique: boolean): Date {
  return new Date(Date.parse(EARLY) + (isUnique ? randomInt(20_000) * 86_400_000 : 0));
}

function text(type: string, length: number, isUnique: boolean): string | undefined {
  if (type === 'uuid') return randomUUID();
  const form = FORMS.find(([pattern]) => pattern.test(type));
  if (form) return isUnique ? undefined : form[1];
  if (!/char|text|clob/.test(type)) return undefined;
  if (!isUnique) return WORD.slice(0, length);
  // One case only, since the column's collation may ignore it.
  const random = Array.from({ length: Math.min(length, 16) }, () => randomInt(36).toString(36)).join('');
  const marked = `${WORD}-${random}`;
  return marked.length <= length ? marked : random;
}
