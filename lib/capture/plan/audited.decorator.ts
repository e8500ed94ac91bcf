import type { Values } from '../../entry/audit-entry.js';
import type { AuditedOptions } from './audited-options.js';

// Registered symbols, so that the ESM and the CommonJS copy of this package read each other's marks.
const OPTIONS = Symbol.for('nestjs-audit-chain.audited');
const MARKS = Symbol.for('nestjs-audit-chain.field-marks');

export type FieldMark = 'exclude' | 'mask' | 'personal';

interface Marked {
  [OPTIONS]?: AuditedOptions;
  [MARKS]?: [property: string, mark: FieldMark][];
}

/**
 * Records every change that TypeORM makes to this entity's rows. Subclasses inherit it.
 * Write `@Audited<Order>({ ... })` to have field names and callbacks checked against the entity.
 *
 * Where two entities map one table without single-table inheritance, only one may be audited. Writes through
 * either are recorded as that one, with its masks. A column that only the other maps keeps the other's name
 * and marks; if the name is taken, it reads `Seller.score`.
 *
 * An `@Entity()` over a view is recorded as the view shows it, also through `INSTEAD OF` triggers. So is a
 * `@ViewEntity()` that has `@Audited()` and a `@PrimaryColumn()`; a `@ViewColumn()` has no type, and is
 * recorded as text. A builder inside `WITH` is recorded too; `stream()` then holds its rows in memory. One
 * delete there may cascade, to tables that the statement does not write otherwise. Any other cascade to
 * audited rows, also of the statement around it, is refused.
 *
 * The module follows entities that are added with `buildMetadatas()`, and a `tablePath` that is changed at
 * run time.
 */
export function Audited<Entity = Values>(options: AuditedOptions<NoInfer<Entity>> = {}): ClassDecorator {
  return (target) => {
    Object.defineProperty(target, OPTIONS, { value: options, configurable: true });
  };
}

function marker(mark: FieldMark): PropertyDecorator {
  return ({ constructor }, property) => {
    const marks = [...((constructor as Marked)[MARKS] ?? []), [String(property), mark]];
    Object.defineProperty(constructor, MARKS, { value: marks, configurable: true });
  };
}

/** The field is not mentioned in any entry. */
export function AuditExclude(): PropertyDecorator {
  return marker('exclude');
}

/** Entries show that the field changed, as `"***REDACTED***"`. */
export function AuditMask(): PropertyDecorator {
  return marker('mask');
}

/** Marks the field for subject export and erasure. */
export function PersonalData(): PropertyDecorator {
  return marker('personal');
}

/** The `@Audited()` options of a class and of those it extends, the class's own last. */
export function declaredOptions(target: unknown): { options: AuditedOptions; own: boolean }[] {
  const found = [];
  for (let type = target; typeof type === 'function'; type = Object.getPrototypeOf(type)) {
    if (Object.hasOwn(type, OPTIONS))
      found.unshift({ options: (type as Marked)[OPTIONS]!, own: type === target });
  }
  return found;
}

/** The properties of a class, inherited ones included, that carry a mark. */
export function markedProperties(target: unknown, mark: FieldMark): string[] {
  const marks = typeof target === 'function' ? ((target as Marked)[MARKS] ?? []) : [];
  return marks.filter((entry) => entry[1] === mark).map(([property]) => property);
}
