import { Logger } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { extendScope } from '../../context/scope.js';
import type { AuditEntry, Values } from '../../entry/audit-entry.js';
import { messageOf } from '../../entry/errors.js';
import { addTo } from '../../entry/grouping.js';
import { orElse } from '../../entry/time-limit.js';
import type { Access } from './access.js';
import type { EntryJson } from './api-types.js';
import type { AuditViewerNames, AuditViewerOptions } from './viewer-options.js';

/** A user or a record, in the tenant whose id it is. */
type Wanted = [type: string, id: string, tenantId: string | undefined];

const USER = 'user';
/** A page without names is better than none. */
const PATIENCE_MS = 3000;
const LONGEST_NAME = 200;

function nameIn(found: AuditViewerNames | null | undefined, id: string, at: number): unknown {
  if (Array.isArray(found)) return found[at];
  return found && Object.hasOwn(found, id) ? (found as Values)[id] : undefined;
}

/** Asks the application what users and records are called. It is only ever given ids that the reader is being shown. */
export class Names {
  private lastFailure: string | undefined;

  constructor(
    private readonly ask: AuditViewerOptions['names'],
    private readonly moduleRef: ModuleRef,
  ) {}

  /** What to add to each entry. */
  async of(entries: readonly AuditEntry[], access: Access): Promise<Pick<EntryJson, '@names'>[]> {
    const wanted = entries.flatMap((entry): (Wanted | undefined)[] => {
      const one = (type: string | null, id: string | null): Wanted | undefined =>
        type === null || id === null ? undefined : [type, id, access.tenantId ?? entry.tenantId ?? undefined];
      return [
        // A login of the database is none of the application's users, whatever it is called.
        one(entry.userType === 'database' ? null : USER, entry.userId),
        one(USER, entry.impersonatorId),
        one(entry.kind === 'system' ? null : entry.entityType, entry.entityId),
      ];
    });
    const names = await this.resolve(wanted);
    return entries.map((_, at) => {
      const [user, impersonator, record] = names.slice(at * 3, at * 3 + 3);
      return (user ?? impersonator ?? record) ? { '@names': { user, impersonator, record } } : {};
    });
  }

  ofUsers(ids: readonly string[], { tenantId }: Access): Promise<(string | undefined)[]> {
    return this.resolve(ids.map((id) => [USER, id, tenantId]));
  }

  private async resolve(wanted: readonly (Wanted | undefined)[]): Promise<(string | undefined)[]> {
    if (!this.ask) return [];
    const groups = new Map<string, Wanted[]>();
    for (const each of wanted) if (each) addTo(groups, JSON.stringify([each[0], each[2]]), each);
    const names = new Map<string, string>();
    const deadline = Date.now() + PATIENCE_MS;
    for (const group of groups.values()) {
      if (Date.now() >= deadline) break;
      const [type, , tenantId] = group[0]!;
      const ids = [...new Set(group.map(([, id]) => id))];
      const found = await this.lookUp(type, ids, tenantId, deadline - Date.now());
      ids.forEach((id, at) => {
        const name = nameIn(found, id, at);
        if (typeof name === 'string' && name)
          names.set(JSON.stringify([type, id, tenantId]), name.slice(0, LONGEST_NAME));
      });
    }
    return wanted.map((each) => each && names.get(JSON.stringify(each)));
  }

  private async lookUp(
    type: string,
    ids: string[],
    tenantId: string | undefined,
    ms: number,
  ): Promise<AuditViewerNames | null | undefined> {
    const context = { tenantId, moduleRef: this.moduleRef };
    try {
      // Loading a record for its name is no read of it.
      const asked = extendScope({ internalLoads: true }, async () => this.ask!(type, [...ids], context));
      const found = await orElse(ms, asked, () => {
        throw new Error(`it took more than ${PATIENCE_MS} ms`);
      });
      return found instanceof Map ? Object.fromEntries(found as Map<string, string>) : found;
    } catch (error) {
      const message = `The "names" option failed for ${JSON.stringify(type)}, so ids are shown: ${messageOf(error)}`;
      if (message !== this.lastFailure) new Logger('AuditViewer').warn((this.lastFailure = message));
      return undefined;
    }
  }
}
