import type { AuditId } from '../../context/actor.js';
import { anything, flag, identifier, must, shape } from '../../entry/checks.js';
import type { EntityType } from '../../recording/pipeline/subject.js';

/** What `hold()` takes. With nothing but a reason, the whole trail is held. */
export interface HoldOptions {
  /** All entries of this entity, or with `id` those of one record; or the record itself. */
  entity?: EntityType | object;
  id?: unknown;
  /** With a record: also the entries of its descendants, by `parents`. */
  children?: boolean;
  /** The entries made by or through this user, besides those of `entity`. */
  userId?: AuditId;
  /** Limits the hold to a tenant. Alone, it holds all of that tenant's entries. */
  tenantId?: AuditId;
  /** Why. It is kept for ever, so give a case number and no personal data. */
  reason: string;
}

/** A hold that is in force. */
export interface AuditHold {
  /** That of the entry which placed it. */
  id: string;
  entityType: string | null;
  entityId: string | null;
  children: boolean;
  userId: string | null;
  tenantId: string | null;
  reason: string;
  placedAt: Date;
  placedBy: string | null;
}

const reason = must(
  'a text of 1 to 1000 characters',
  (value) => typeof value === 'string' && value.trim() !== '' && value.length <= 1000,
);
const someone = must(
  'a string that is not empty, or a number',
  (value) => value !== '' && !identifier(value, ''),
);

export const HOLD_CHECK = shape(
  { entity: anything, id: anything, children: flag, userId: someone, tenantId: someone, reason },
  ['reason'],
);
export const RELEASE_CHECK = shape({ reason, tenantId: someone }, ['reason']);
export const HOLDS_CHECK = shape({ tenantId: someone });
