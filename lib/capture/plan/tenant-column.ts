import type { EntityMetadata } from 'typeorm';
import { suggest } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { ColumnMetadata } from './column-kind.js';
import { fieldKey } from './field-keys.js';

/** The column that the `tenant` option names. */
export function tenantColumn(metadata: EntityMetadata, name: string | undefined): ColumnMetadata | undefined {
  if (name === undefined) return undefined;
  const namesFor = (column: ColumnMetadata): (string | undefined)[] => [
    column.propertyPath,
    column.databaseName,
    column.relationMetadata?.propertyPath,
  ];
  const stored = metadata.columns.filter((column) => !column.isVirtualProperty);
  const found = stored.filter((column) => namesFor(column).includes(name));
  const count = new Set(found.map(({ databaseName }) => databaseName)).size;
  if (count === 1) return found[0];
  const start = `"tenant" of @Audited() on ${metadata.name} names "${name}"`;
  throw new AuditSetupError(
    count
      ? `${start}, which has ${count} columns. Name the one that holds the tenant's id.`
      : `${start}, which is no column of its table, nor a relation that has one there. ${suggest(name, stored.map(fieldKey))}`,
  );
}
