import type { ColumnMetadata } from './column-kind.js';

/** The key under which entries show a column: a foreign key with no property of its own has its relation's. */
export function fieldKey(column: ColumnMetadata): string {
  const relation = column.relationMetadata;
  return column.isVirtual && relation?.joinColumns.length === 1 ? relation.propertyPath : column.propertyPath;
}

/** `a.b.c` gives `a`, `a.b` and `a.b.c`: naming an embedded object names all that is in it. */
export function withParents(path: string): string[] {
  const steps = path.split('.');
  return steps.map((_, index) => steps.slice(0, index + 1).join('.'));
}

/** Every name that an option may use for a column. */
export function namesOf(column: ColumnMetadata): string[] {
  const relation = column.relationMetadata?.propertyPath;
  return [...withParents(column.propertyPath), column.databaseName, ...(relation ? [relation] : [])];
}

/** The same column under another key. */
export function underKey(column: ColumnMetadata, key: string): ColumnMetadata {
  return Object.assign(Object.create(column) as ColumnMetadata, { propertyPath: key, isVirtual: false });
}
