import type { IncomingHttpHeaders } from 'node:http';
import { suggest } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import type { AuditService } from '../../events/audit.service.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import { SchemaValidationError } from '../../odata/schema/schema-validation-error.js';
import { ODataSyntaxError } from '../../odata/syntax/syntax-error.js';
import { excerpt } from '../../odata/syntax/wording.js';
import type { Access } from './access.js';
import { Verification, statusRoute, verifyRoute } from './chain.js';
import { checkRoute, entriesRoute, entryRoute } from './entries.js';
import { exportRoute } from './export.js';
import type { Names } from './names.js';
import { Parameters } from './parameters.js';
import { proofsRoute, receiptRoute } from './proofs.js';
import { json, type Reply } from './reply.js';
import { Refusal, type Route } from './route.js';
import { snapshotRoute } from './snapshot.js';
import { activityRoute, statsRoute, typesRoute } from './stats.js';
import type { AuditViewerTrail } from './viewer-options.js';

// These routes serve the page, with their parameters in brackets:
//
// - `check` (`id`): `state` (`sound`, `damaged` or `unchecked`) and `problems` of that entry's hashes and
//   link.
// - `activity` (criteria, and `edges`: 2 to 100 times with commas between): `counts` from each time up to
//   the next.
// - `types` (`near`): the `types` that entries have, and a `hint` if `near` is nearly one.
// - `proofs`: `{ available }`: whether the page offers receipts and reports.

export interface Services extends AuditViewerTrail {
  names: Names;
}

export interface Call {
  method: string;
  headers: IncomingHttpHeaders;
  query: URLSearchParams;
  access: Access;
}

/** What tells one look from another. Paging and polling change only the other parameters. */
const LOOKED_AT = ['entityType', 'entityId', 'userId', 'transactionId', 'batchId', 'text', 'id'];

/** The viewer's API, apart from any HTTP framework. */
export class ViewerApi {
  private readonly query: AuditQueryService;
  private readonly audit: AuditService;
  private readonly names: Names;
  private readonly verification: Verification;
  private readonly routes: ReadonlyMap<string, Route>;

  constructor({ query, audit, chain, health, names }: Services) {
    this.audit = audit;
    this.names = names;
    this.query = query;
    this.verification = new Verification(chain);
    this.routes = new Map([
      ['entries', entriesRoute(query, names)],
      ['check', checkRoute(query, chain)],
      ['stats', statsRoute(query, names)],
      ['activity', activityRoute(query)],
      ['types', typesRoute(query)],
      ['snapshot', snapshotRoute(query)],
      ['export', exportRoute(query, audit, chain)],
      ['proofs', proofsRoute(chain)],
      ['receipt', receiptRoute(query, chain)],
      ['status', statusRoute(health, this.verification)],
      ['verify', verifyRoute(this.verification)],
    ]);
  }

  /** Rejects only for a fault of the server, which is left to the application's exception filters. */
  async answer(resource: string, call: Call): Promise<Reply> {
    try {
      const route = this.routeFor(resource);
      if (route.hasEffects) checkDeliberate(call);
      const parameters = new Parameters(call.query, route.parameters);
      const reply = await route.answer({ parameters, access: call.access });
      if (route.isLook) await this.recordLook(resource, parameters, call.access);
      return reply;
    } catch (error) {
      const { status, code, message } = refusalFor(error);
      return { ...json({ error: { code, message } }, status), headers: { allow: 'GET' } };
    }
  }

  stop(): void {
    this.verification.stop();
  }

  private recordLook(resource: string, parameters: Parameters, { tenantId }: Access): Promise<void> {
    const { $skiptoken, ...given } = parameters.toJSON();
    const subject = [this.routes.has(resource) || resource, ...LOOKED_AT.map((name) => given[name])];
    // One who may read all tenants may belong to one, which must not learn what they looked for.
    return this.audit.run({ tenantId: tenantId ?? null }, () =>
      this.audit.looked(subject, { ...given, resource }, tenantId),
    );
  }

  private routeFor(resource: string): Route {
    const id = /^entries\(('?)(.*)\1\)$/.exec(resource)?.[2];
    const route = id === undefined ? this.routes.get(resource) : entryRoute(this.query, this.names, id);
    if (route) return route;
    const fix = suggest(resource, [...this.routes.keys()]);
    throw new Refusal(404, 'not_found', `There is no resource ${excerpt(resource)}. ${fix}`);
  }
}

function checkDeliberate({ method, headers }: Call): void {
  if (method !== 'GET') throw new Refusal(405, 'method_not_allowed', 'Use GET.');
  if (headers['sec-fetch-site'] === 'cross-site') {
    throw new Refusal(403, 'forbidden', 'Another site asked for this. Ask for it from the audit viewer.');
  }
}

function refusalFor(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof ODataSyntaxError) return new Refusal(400, 'invalid_expression', error.message);
  if (error instanceof SchemaValidationError) return new Refusal(400, 'unknown_field', error.message);
  if (!(error instanceof AuditInputError)) throw error;
  // The query service names a value as its own caller wrote it.
  const message = error.message
    .replace(/^(criteria|\w+\(options\))\./, '')
    .replace('nextCursor', '$skiptoken');
  return new Refusal(400, 'invalid_parameter', message);
}
