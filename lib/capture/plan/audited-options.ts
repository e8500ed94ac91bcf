import type { Values } from '../../entry/audit-entry.js';
import { callback, flag, listOf, oneOf, record, shape, text, type Check } from '../../entry/checks.js';
import type { AuditArgs, AuditLogger } from '../../recording/pipeline/shaping.js';

/** A property of the entity, a path into an embedded one, or a column name. */
export type FieldName<Entity> = Values extends Entity
  ? string
  : (keyof Entity & string) | `${keyof Entity & string}.${string}` | `${string}_${string}`;

/** What each hook and each operation takes. */
export interface HookOptions<Entity = Values> {
  /** An operation's setting wins over its hook's. */
  enabled?: boolean;
  customLogger?: AuditLogger<Entity>;
}

type Hook<Entity, Operation extends string> = HookOptions<Entity> & {
  [Name in Operation]?: HookOptions<Entity>;
};

/** The options of `@Audited()`. */
export interface AuditedOptions<Entity = Values> {
  /** The `entityType` of the entries. Defaults to the entity's name. */
  name?: string;
  /** False is light mode: recorded, never sealed. */
  chain?: boolean;
  /** The column or many-to-one relation that names a row's tenant. `tenantId` then comes from the row. */
  tenant?: FieldName<Entity>;
  /** Only these fields are mentioned. */
  include?: readonly FieldName<Entity>[];
  /** These fields are not mentioned at all. */
  exclude?: readonly FieldName<Entity>[];
  /** These fields show that they changed, not to what. */
  mask?: readonly FieldName<Entity>[];
  /** The same as `@PersonalData()` on each of these fields. */
  personal?: readonly FieldName<Entity>[];
  /**
   * The names that fields had in older entries, where the column's name does not tell:
   * `{ mobile: ['phone'] }`.
   *
   * A name that another field has today always means that field. Links under a name that no relation has
   * make the relations that came after them unknown, so that `restore()` leaves those alone.
   */
  formerNames?: { readonly [Name in FieldName<Entity>]?: readonly string[] };
  /** Refuses a write that has no reason: any, or these. `delete` covers soft deletes, and `update` their undoing. */
  requireReason?: boolean | readonly WriteOperation[];
  /**
   * Its entries are also in the history of the records that these many-to-one or one-to-one relations lead
   * to.
   *
   * - An entry is under the parents that its record had then. That holds for events, and for updates that
   *   leave the foreign key alone.
   * - The change that moves a child is under both parents. What came before stays with the old one.
   * - A cascaded deletion is there. A parent's change of key starts a new history, as it does for its own
   *   entries.
   * - `tenantId` limits the descendants' entries as it does the record's.
   */
  parents?: readonly FieldName<Entity>[];
  /**
   * Records `read` when the application loads a record.
   *
   * A query outside a transaction gives its connection back, and then waits up to a second (100 ms on
   * SQLite) for its entries to be stored. After one such wait in vain, queries stop waiting until the queue
   * has moved or given up its attempt. A query in a transaction or on a `QueryRunner` does not wait.
   * `await audit.flush()` waits for all of them.
   *
   * A result that does not fit the queue (`limits.queuedEntries`, 10,000) waits in memory and is fed to it
   * in parts. One result may be of any size; several together may be ten times the limit. What is beyond
   * that goes to `spoolDir` if it is set, and is otherwise reported as lost.
   *
   * One statement stores the entries of a query on the primary; a very large result is split into several.
   */
  reads?: boolean;
  /** An entry is made only if this returns true. */
  when?: (args: AuditArgs<Entity>) => boolean | Promise<boolean>;
  /** Gives the entry's description. */
  describe?: (args: AuditArgs<Entity>) => string | Promise<string>;
  customLogger?: AuditLogger<Entity>;
  hooks?: {
    afterChange?: Hook<Entity, 'create' | 'update'>;
    afterDelete?: Hook<Entity, 'delete' | 'softDelete' | 'restore'>;
    afterRead?: Hook<Entity, 'read'>;
  };
}

export const HOOK_OF = {
  create: 'afterChange',
  update: 'afterChange',
  delete: 'afterDelete',
  softDelete: 'afterDelete',
  restore: 'afterDelete',
  read: 'afterRead',
} as const;

export type EntityOperation = keyof typeof HOOK_OF;

export type WriteOperation = Exclude<EntityOperation, 'read'>;

const WRITES = Object.keys(HOOK_OF).filter((operation) => operation !== 'read');
const HOOK_CHECKS = { enabled: flag, customLogger: callback };

function hook(name: string): Check {
  const operations = Object.entries(HOOK_OF).filter(([, owner]) => owner === name);
  return shape({
    ...HOOK_CHECKS,
    ...Object.fromEntries(operations.map(([key]) => [key, shape(HOOK_CHECKS)])),
  });
}

export const AUDITED_CHECKS: Record<keyof AuditedOptions, Check> = {
  name: text,
  chain: flag,
  tenant: text,
  include: listOf(text),
  exclude: listOf(text),
  mask: listOf(text),
  personal: listOf(text),
  formerNames: (value, name) =>
    record(value, name) ??
    shape(Object.fromEntries(Object.keys(value as object).map((key) => [key, listOf(text)])))(value, name),
  requireReason: (value, name) =>
    typeof value === 'boolean' ? undefined : listOf(oneOf(WRITES))(value, name),
  parents: listOf(text),
  reads: flag,
  when: callback,
  describe: callback,
  customLogger: callback,
  hooks: shape({
    afterChange: hook('afterChange'),
    afterDelete: hook('afterDelete'),
    afterRead: hook('afterRead'),
  }),
};
