import { identifier, must, type Check } from '../../entry/checks.js';

/** Someone whom the viewer itself has signed in. Without a tenant, they see the whole trail. */
export interface Reader {
  userId: string;
  tenantId?: string;
}

/** Keeps a cookie well below the 4 kB that browsers take. */
const ID_LENGTH = 255;

export const ID_CHECK = must(
  `a number, or a string of 1 to ${ID_LENGTH} characters`,
  (id) => !identifier(id, '') && id !== '' && String(id).length <= ID_LENGTH,
);

/** A tenant that is missing, as for a user who has none, must never come to mean all tenants. */
export const TENANT_GIVEN_CHECK: Check = (value, name) =>
  'tenantId' in (value as object) && (value as Reader).tenantId === undefined
    ? `${name}.tenantId is undefined. Give a tenant, or leave the member out to show the whole trail.`
    : undefined;
