import { Global, Inject, Injectable, Module } from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import type { AuditId } from '../../context/actor.js';
import { enforce, shape, text } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import type { Passes } from './passes.js';
import { ID_CHECK, TENANT_GIVEN_CHECK } from './reader.js';

/** Whom a link signs in. */
export interface AuditViewerLinkRequest {
  /** The user of the entries that their exports leave. */
  userId: AuditId;
  /** Shows this tenant's entries alone. Leave it out for the whole trail: undefined is refused. */
  tenantId?: AuditId;
  /** The `path` of the viewer, where there are several. */
  path?: string;
}

export const LINK_PARAMETER = 'link';

const CREATE_CHECK = shape({ userId: ID_CHECK, tenantId: ID_CHECK, path: text }, ['userId']);
const REVOKE_CHECK = shape({ userId: ID_CHECK }, ['userId']);

export function barePath(path = 'audit'): string {
  return path.replace(/^\/|\/$/g, '');
}

/** Opens the viewer for a browser that has no other way to say who it is, as where all sign in by bearer token. */
@Injectable()
export class AuditViewerLinks {
  /** @internal */
  readonly viewers = new Map<string, Passes>();

  /** @internal */
  constructor(@Inject(ApplicationConfig) private readonly config: ApplicationConfig) {}

  /**
   * A link that signs one browser in, once, on any instance. It stands in for the viewer's `basicAuth`,
   * `guards` and `authorize`, so give it out only from a route that has checked who asks.
   */
  async create(request: AuditViewerLinkRequest): Promise<string> {
    enforce(CREATE_CHECK, request, 'create(request)');
    enforce(TENANT_GIVEN_CHECK, request, 'create(request)');
    const { userId, tenantId } = request;
    const viewer = this.viewerAt(request.path);
    const token = await viewer.link({
      userId: String(userId),
      ...(tenantId !== undefined && { tenantId: String(tenantId) }),
    });
    // By the slash, a browser keeps the cookie to the viewer's path, whatever a proxy has made of that.
    return `${(viewer.url ?? this.routeOf(viewer.path)).replace(/\/$/, '')}/?${LINK_PARAMETER}=${token}`;
  }

  /** Ends a user's sessions and unused links at once, in every viewer and on every instance. */
  async revoke(request: Pick<AuditViewerLinkRequest, 'userId'>): Promise<{ revoked: number }> {
    enforce(REVOKE_CHECK, request, 'revoke(request)');
    let revoked = 0;
    for (const viewer of this.viewers.values()) revoked += await viewer.revoke(String(request.userId));
    return { revoked };
  }

  private viewerAt(path: string | undefined): Passes {
    const [only, other] = this.viewers.values();
    const found = path === undefined ? !other && only : this.viewers.get(barePath(path));
    if (found) return found;
    const paths = [...this.viewers.keys()].map((each) => `"${each}"`).join(', ');
    throw new AuditInputError(`create() cannot tell which viewer is meant. Give "path" as one of: ${paths}.`);
  }

  private routeOf(path: string): string {
    const { exclude = [] } = this.config.getGlobalPrefixOptions();
    const isExcluded = exclude.some(({ pathRegex }) => pathRegex.test(`/${path}`));
    const prefix = isExcluded ? '' : barePath(this.config.getGlobalPrefix());
    return prefix ? `/${prefix}/${path}` : `/${path}`;
  }
}

/** Nest makes one instance, however many viewers there are. */
@Global()
@Module({ providers: [AuditViewerLinks], exports: [AuditViewerLinks] })
export class AuditViewerLinksModule {}
