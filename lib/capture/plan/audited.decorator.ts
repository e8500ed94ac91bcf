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
