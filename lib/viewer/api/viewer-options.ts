import type { CanActivate, ModuleMetadata, Type } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import type { AuditId, AuditRequest } from '../../context/actor.js';
import { anything, callback, enforce, listOf, must, shape, text } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { AuditService } from '../../events/audit.service.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { AuditChainService } from '../../monitoring/audit-chain.service.js';
import type { AuditHealthIndicator } from '../../monitoring/health.indicator.js';
import { BASIC_AUTH_CHECK, type AuditViewerBasicAuth } from '../sign-in/basic-auth.js';
import { LINKS_CHECK, type AuditViewerLinkOptions } from '../sign-in/passes.js';

/** `true` shows the whole trail, and `{ tenantId }` one tenant's entries. Anything else is a 403. */
export type AuditViewerAccess = boolean | { tenantId: AuditId | null | undefined } | null | undefined;

/** What the viewer needs of a trail. Those of `AuditRegistry` have it. */
export interface AuditViewerTrail {
  query: AuditQueryService;
  audit: AuditService;
  chain: AuditChainService;
  health: AuditHealthIndicator;
}

type Name = string | null | undefined;

/** Display names by id, or in the order of the ids. */
export type AuditViewerNames = Readonly<Record<string, Name>> | ReadonlyMap<AuditId, Name> | readonly Name[];

/** What `names` is told besides the ids. */
export interface AuditViewerNamesContext {
  /** Whose ids they are: the reader's tenant, or else that of the entries. Look nowhere else. */
  tenantId: string | undefined;
  moduleRef: ModuleRef;
}

/** The options of `AuditViewerModule.register()`. Give at least one of `guards`, `authorize`, `basicAuth` and `links`. */
export interface AuditViewerOptions<Request = AuditRequest> extends Pick<ModuleMetadata, 'imports'> {
  /** Where the page is, below any global prefix. Defaults to `audit`. */
  path?: string;
  /** Every one must pass, for the page and for each route. Put the modules that they need in `imports`. */
  guards?: readonly (CanActivate | Type<CanActivate>)[];
  /** Asked for each request, after the guards. `moduleRef.get(Service, { strict: false })` finds a provider. */
  authorize?: (request: Request, moduleRef: ModuleRef) => AuditViewerAccess | Promise<AuditViewerAccess>;
  /** Has the browser ask for a name and a password, before `guards` and `authorize`. */
  basicAuth?: AuditViewerBasicAuth;
  /** Settings for `AuditViewerLinks`, or `true` for a viewer that opens by link alone. */
  links?: true | AuditViewerLinkOptions;
  /** Put on the viewer's controller and its handlers for guards to read, such as `Roles('auditor')`. */
  decorators?: readonly (ClassDecorator & MethodDecorator)[];
  /** The name of the data source whose trail is shown. */
  dataSource?: string;
  /** Chooses among the trails of `AuditRegistry`, for a request that has been let in. Without one, the answer is a 404. */
  trail?: (
    request: Request,
    moduleRef: ModuleRef,
    reader: { tenantId?: string },
  ) => AuditViewerTrail | undefined | Promise<AuditViewerTrail | undefined>;
  /**
   * Display names for the ids of one entity type, or of `'user'`. Asked when entries are shown, and never
   * stored.
   *
   * `type` is `'user'` or an entity type. Return a `Map` or an object by id, or a list in the order of
   * `ids`. It is asked only for ids in the entries that are being shown, with the reader's tenant or else
   * the entries' own; the context also has `moduleRef`. Names are never stored or exported. If it throws or
   * takes over three seconds, ids are shown.
   */
  names?: (
    type: string,
    ids: string[],
    context: AuditViewerNamesContext,
  ) => AuditViewerNames | null | undefined | Promise<AuditViewerNames | null | undefined>;
  /** The page's name. Defaults to "Audit trail". */
  title?: string;
}

/** Nest skips a guard that has no `canActivate`, which would leave the viewer open. */
const guard = must('a guard: a class or an object with a canActivate() method', (value) => {
  const instance: unknown = typeof value === 'function' ? value.prototype : value;
  return typeof (instance as Partial<CanActivate> | undefined)?.canActivate === 'function';
});

const path = must(
  'a fixed path below the root, such as "audit" or "admin/audit"',
  (value) => typeof value === 'string' && /^\/?\w[\w.~-]*(\/\w[\w.~-]*)*\/?$/.test(value),
);

const OPTIONS_CHECK = shape({
  path,
  guards: listOf(guard),
  authorize: callback,
  basicAuth: BASIC_AUTH_CHECK,
  links: LINKS_CHECK,
  decorators: listOf(callback),
  imports: listOf(anything),
  dataSource: text,
  title: text,
  names: callback,
  trail: callback,
});

export function checkViewerOptions(options: AuditViewerOptions<never>): void {
  enforce(OPTIONS_CHECK, options, 'AuditViewerModule.register(options)', AuditSetupError);
  if (!options.guards?.length && !options.authorize && !options.basicAuth && !options.links) {
    throw new AuditSetupError(
      'The audit viewer would show the trail to everyone. Give AuditViewerModule.register() at least one guard in "guards", or an "authorize" function. For browsers, there are also "basicAuth" and "links".',
    );
  }
}
