import { types } from 'node:util';
import { idText } from '../../context/actor.js';
import { isRecord } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import { DEFAULT_RULES, type StorageRules } from './row-encoder.js';
import type { Shapers } from './shaping.js';

/** An entity's class or `EntitySchema`, its name, or any other name for a kind of thing. */
export type EntityType = string | (abstract new (...args: never[]) => object) | { options: { name: string } };

/** What an event is about: an entity instance, `{ type, id }`, or nothing. */
export type AuditSubject = object | { type: EntityType; id?: unknown } | null;

/** What is known about an entity for the events on it. */
export interface SubjectKind {
  type: string;
  /** Its own type and those of its subclasses in the same table. */
  types: string[];
  /** Set if the entries of those types may be of several tables: why, and the fix. */
  doubt?: string | undefined;
  rules: StorageRules;
  excluded: ReadonlySet<string>;
  /** It is in `excludeEntities`. */
  silenced: boolean;
  shapers: Shapers;
  entityIdFor(id: unknown): string;
  /** The tenant that an instance names; undefined if it does not say. */
  tenantOf?(doc: object): string | null | undefined;
}

/** The entity for a class, schema or name; undefined if it is none. */
export type EntityFinder = (type: unknown) => SubjectKind | undefined;

export interface ResolvedSubject extends Pick<
  SubjectKind,
  'rules' | 'excluded' | 'silenced' | 'shapers' | 'tenantOf'
> {
  entityType: string | null;
  entityId: string | null;
  /** The entity instance, if one was given. */
  doc: object | undefined;
}

/** Where the entries of an entity are, or of one of its records. */
export interface Location extends Pick<SubjectKind, 'types' | 'doubt'> {
  entityId: string | null;
}

/** For a call that overwrites or destroys, or that would mix two records up. */
export function refuseDoubt({ doubt }: Pick<SubjectKind, 'doubt'>, call: string): void {
  if (doubt) throw new AuditInputError(`${call}() cannot tell which records are meant. ${doubt}`);
}

/** Works out which record a caller means. */
export class Subjects {
  private readonly plain: Pick<SubjectKind, 'rules' | 'excluded' | 'silenced' | 'shapers'>;

  constructor(
    private readonly find: EntityFinder,
    private readonly options: { excludeFields?: readonly string[]; excludeEntities?: readonly string[] },
  ) {
    this.plain = {
      rules: DEFAULT_RULES,
      excluded: new Set(options.excludeFields),
      silenced: false,
      shapers: {},
    };
  }

  resolve(subject: unknown): ResolvedSubject {
    if (subject === null) return { ...this.plain, entityType: null, entityId: null, doc: undefined };
    const own = isRecord(subject) ? this.find(subject.constructor) : undefined;
    if (own) return { ...own, entityType: own.type, entityId: own.entityIdFor(subject), doc: subject };
    if (
      !isRecord(subject) ||
      !subject.type ||
      Object.keys(subject).some((key) => key !== 'type' && key !== 'id')
    ) {
      throw new AuditInputError(
        'The subject must be an entity instance, { type, id } or null. What save() returns for a plain object is no instance: name its type and id.',
      );
    }
    const kind = this.kindOf(subject.type);
    return { ...kind, entityType: kind.type, entityId: idOf(kind, subject.id), doc: undefined };
  }

  /** Where the entries of an entity are, or of one record: `(Order)`, `(Order, 42)` or `(order)`. */
  locate(target: unknown, id?: unknown): Location {
    const own = isRecord(target) && id === undefined ? this.find(target.constructor) : undefined;
    if (own) return { types: own.types, doubt: own.doubt, entityId: own.entityIdFor(target) };
    const kind = this.kindOf(target);
    return { types: kind.types, doubt: kind.doubt, entityId: idOf(kind, id) };
  }

  /** Whether a class, schema or name is an entity here. */
  knows(type: unknown): boolean {
    return this.find(type) !== undefined;
  }

  private kindOf(type: unknown): SubjectKind {
    const known = type ? this.find(type) : undefined;
    if (known) return known;
    const name = typeof type === 'function' ? type.name : type;
    if (typeof name !== 'string' || name === '') {
      throw new AuditInputError(
        'The type must be an entity class, an EntitySchema of the data source, or a name.',
      );
    }
    const silenced = this.options.excludeEntities?.includes(name) ?? false;
    return { ...this.plain, silenced, type: name, types: [name], entityIdFor: plainId };
  }
}

function idOf(kind: SubjectKind, id: unknown): string | null {
  return id === undefined || id === null ? null : kind.entityIdFor(id);
}

export function plainId(id: unknown): string {
  if (!Array.isArray(id)) return String(keyPart(id));
  return JSON.stringify(id.map(keyPart));
}

/** A part of a key as the entry of a row would show it. */
function keyPart(part: unknown): string | number | boolean {
  if (typeof part === 'string' || typeof part === 'boolean' || Number.isFinite(part)) return part as string;
  if (typeof part === 'bigint') return part.toString();
  if (types.isDate(part)) {
    if (!Number.isNaN(part.getTime())) return part.toISOString();
  } else if (Buffer.isBuffer(part)) {
    return part.toString('hex');
  } else if (isRecord(part) && typeof part.toString === 'function') {
    const text = idText(part)!;
    if (!text.startsWith('[object ')) return text;
  }
  throw new AuditInputError('The id must be a string, a number, or an array of the parts of a key.');
}
