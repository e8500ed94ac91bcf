import type { LockedHead } from '../../chain/sealing/locked-head.js';
import { idText, type AuditId } from '../../context/actor.js';
import type { Values } from '../../entry/audit-entry.js';
import { enforce, identifier } from '../../entry/checks.js';
import type { EntryRow } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import { typeHint } from '../../history/type-names.js';
import type { Subjects } from '../../recording/pipeline/subject.js';
import type { Sessions } from '../../recording/transactions/sessions.js';
import { ParentTable } from '../../storage/tables/parent-table.js';
import { lastingEntry } from '../removal/lasting-entry.js';
import type { RemovalParts } from '../removal/parts.js';
import { refuseInTransaction, sealFirst } from '../removal/preconditions.js';
import { heldTypes } from './held-entries.js';
import { HOLDS_KEY, readHolds } from './hold-ledger.js';
import { HOLDS_CHECK, HOLD_CHECK, RELEASE_CHECK, type AuditHold, type HoldOptions } from './hold-options.js';

type Parts = RemovalParts & { subjects: Subjects; sessions: Sessions };

function shown({
  id,
  entityType,
  entityId,
  children,
  userId,
  tenantId,
  reason,
  placedAt,
  placedBy,
}: AuditHold): AuditHold {
  return { id, entityType, entityId, children, userId, tenantId, reason, placedAt, placedBy };
}

export function whatIsHeld({
  entityType,
  entityId,
  userId,
  tenantId,
}: Pick<AuditHold, 'entityType' | 'entityId' | 'userId' | 'tenantId'>): string {
  const whose = [
    entityType && [entityType, entityId ?? []].flat().join(' '),
    userId && `user ${userId}`,
  ].filter(Boolean);
  if (!whose.length) return tenantId === null ? 'all entries' : `the entries of tenant ${tenantId}`;
  return `the entries of ${whose.join(' and ')}${tenantId === null ? '' : ` in tenant ${tenantId}`}`;
}

/** Places, lists and releases legal holds. */
export class Holds {
  constructor(private readonly parts: Parts) {}

  async place(options: HoldOptions): Promise<AuditHold> {
    const { parts } = this;
    enforce(HOLD_CHECK, options, 'hold(options)');
    refuseInTransaction(parts, 'hold');
    const { entity, id, children, reason } = options;
    if (entity === undefined && id !== undefined)
      throw new AuditInputError('hold() was given an id and no entity. Name the entity too.');
    const { types, entityId } =
      entity === undefined ? { types: [], entityId: null } : parts.subjects.locate(entity, id);
    if (children && entityId === null)
      throw new AuditInputError('hold() was given "children" and no record. Give entity and id too.');
    if (
      children &&
      !(await parts.database.read((connection) => new ParentTable(parts.database).exists(connection)))
    )
      throw new AuditInputError(
        'hold() was given "children", and the trail has no index of them. Give the children @Audited({ parents }) first.',
      );
    // A hold on a mistyped name would keep nothing, and nobody would know until it is too late.
    const hint = await typeHint(parts, entity);
    if (hint) throw new AuditInputError(`${hint} Nothing is held.`);
    const held = {
      entityType: types[0] ?? null,
      entityId,
      userId: idText(options.userId),
      tenantId: idText(options.tenantId),
    };
    const meta = {
      ...held,
      ...(types.length > 0 && { types: heldTypes(parts.catalog, types, entityId) }),
      ...(children && { children }),
      reason,
    };
    return this.withHead(async (head) => {
      await head.append(
        this.entry('hold', `Placed a legal hold on ${whatIsHeld(held)}: ${reason}`, meta, held.tenantId),
      );
      return shown((await readHolds(parts, head.connection)).at(-1)!);
    });
  }

  async list(options: { tenantId?: AuditId }): Promise<AuditHold[]> {
    enforce(HOLDS_CHECK, options, 'holds(options)');
    const all = await this.parts.sessions.read((connection) => readHolds(this.parts, connection));
    return all.filter((hold) => isFor(hold, options.tenantId)).map(shown);
  }

  async release(id: AuditId, options: { reason: string; tenantId?: AuditId }): Promise<void> {
    enforce(identifier, id, 'release(id)');
    enforce(RELEASE_CHECK, options, 'release(options)');
    refuseInTransaction(this.parts, 'release');
    const { reason } = options;
    await this.withHead(async (head) => {
      const hold = (await readHolds(this.parts, head.connection)).find(
        (each) => each.id === String(id) && isFor(each, options.tenantId),
      );
      if (!hold)
        throw new AuditInputError(
          `No hold with the id ${JSON.stringify(String(id))} is in force. It may have been released: list the holds.`,
        );
      const description = `Released hold ${hold.id} on ${whatIsHeld(hold)}: ${reason}`;
      await head.append(this.entry('released', description, { holdId: hold.id, reason }, hold.tenantId));
    });
  }

  private async withHead<T>(work: (head: LockedHead) => Promise<T>): Promise<T> {
    await sealFirst(this.parts, false);
    return this.parts.sealer.withHead(work);
  }

  /** It goes to the tenant that is held and to no other, whoever places it. */
  private entry(
    event: 'hold' | 'released',
    description: string,
    meta: Values,
    tenantId: string | null,
  ): EntryRow {
    const { recorder } = this.parts;
    return lastingEntry(
      recorder,
      { ...recorder.stamp(), tenantId },
      { event, entityId: HOLDS_KEY, description, meta },
    );
  }
}

function isFor(hold: AuditHold, tenantId: AuditId | undefined): boolean {
  return tenantId === undefined || hold.tenantId === String(tenantId);
}
