import { suggest } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import { addTo } from '../../entry/grouping.js';
import type { AuditedOptions } from './audited-options.js';
import type { ColumnMetadata } from './column-kind.js';
import { fieldKey, withParents } from './field-keys.js';

/** Gives the key that a field of older entries has today. */
export type Renaming = (key: string) => string;

const squash = (name: string): string => name.toLowerCase().replace(/[_.]/g, '');

/** The properties from which a naming strategy makes the column's name, and the relation that it is the key of. */
function likelyNames({ databaseName, relationMetadata, referencedColumn }: ColumnMetadata): string[] {
  const name = squash(databaseName);
  if (relationMetadata?.joinColumns.length !== 1) return [name];
  const ending = squash(referencedColumn?.propertyName ?? '');
  const owner = name.endsWith(ending) ? name.slice(0, name.length - ending.length) : name;
  return [name, owner, squash(relationMetadata.propertyPath)];
}

/** A key that no field has is followed by `formerNames`, or else to the one column that is named after it. */
export function renamingOf(
  name: string,
  columns: readonly ColumnMetadata[],
  links: readonly string[],
  formerNames: AuditedOptions['formerNames'] = {},
): Renaming {
  const current = new Set([...columns.map(fieldKey), ...links].flatMap(withParents));
  const declared = new Map<string, string>();
  for (const [now, formers = []] of Object.entries(formerNames)) {
    const refuse = (problem: string): never => {
      throw new AuditSetupError(`"formerNames" of @Audited() on ${name} ${problem}`);
    };
    if (!current.has(now))
      refuse(`names "${now}", which is not one of its fields. ${suggest(now, [...current])}`);
    for (const former of formers) {
      if (current.has(former) || (declared.get(former) ?? now) !== now)
        refuse(
          `gives "${former}" to "${now}", and another field has that name too. Entries could mean either: leave it out.`,
        );
      declared.set(former, now);
    }
  }
  const byColumn = new Map<string, string[]>();
  for (const column of columns.filter(({ isVirtualProperty }) => !isVirtualProperty))
    for (const likely of likelyNames(column)) addTo(byColumn, likely, fieldKey(column));

  return (key) => {
    if (current.has(key)) return key;
    const former = withParents(key).findLast((each) => declared.has(each));
    if (former !== undefined) return declared.get(former)! + key.slice(former.length);
    const [found, rival] = new Set(byColumn.get(squash(key)));
    return found !== undefined && rival === undefined ? found : key;
  };
}
