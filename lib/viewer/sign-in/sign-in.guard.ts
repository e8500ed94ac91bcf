import type { IncomingHttpHeaders } from 'node:http';
import { Inject, Injectable, UnauthorizedException } from '@nestjs/common';
import type { CanActivate, ExecutionContext } from '@nestjs/common';
import { GuardsContextCreator } from '@nestjs/core/guards/guards-context-creator.js';
import { around } from '../../context/around.js';
import { knownHttpScope } from '../../context/http-scope.js';
import { LINK_PARAMETER } from './audit-viewer-links.js';
import { CHALLENGE, basicReader, type AuditViewerBasicAuth } from './basic-auth.js';
import { Passes } from './passes.js';
import type { Reader } from './reader.js';

export const SIGN_IN_OPTIONS = Symbol('audit viewer sign-in options');

export interface SignInOptions {
  basicAuth: AuditViewerBasicAuth | undefined;
  /** The application's own guards or `authorize` decide on whoever has no link. */
  hasGuards: boolean;
}

/** How a request was signed in. */
export interface SignIn {
  by: 'link' | 'password';
  reader: Reader;
  /** It came with a link, which must not stay in the address bar: the headers that send the browser on. */
  redirect?: Record<string, string>;
}

interface Request {
  method: string;
  url: string;
  protocol?: string;
  headers: IncomingHttpHeaders;
  params: { resource?: string };
  user?: unknown;
}

const COOKIE = 'audit_viewer';
const COOKIES = new RegExp(`(?:^|;) *${COOKIE}=([^;]+)`, 'g');
/** A viewer below the path of another gets that one's cookie too. */
const MOST_COOKIES = 4;

// Nest is hooked once, by whichever copy of this package (ESM or CommonJS) comes first.
const SIGN_IN = Symbol.for('nestjs-audit-chain.viewer-sign-in');

export function signInOf(request: object): SignIn | undefined {
  return (request as { [SIGN_IN]?: SignIn })[SIGN_IN];
}

/** Signs in by link, by its cookie, or by password. It comes first among the viewer's guards. */
@Injectable()
export class SignInGuard implements CanActivate {
  constructor(
    @Inject(SIGN_IN_OPTIONS) private readonly options: SignInOptions,
    @Inject(Passes) private readonly passes: Passes,
  ) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const http = context.switchToHttp();
    const request = http.getRequest<Request>();
    const signIn = (await this.byLink(request)) ?? this.byPassword(request, http.getResponse());
    if (!signIn) return true;
    Object.defineProperty(request, SIGN_IN, { value: signIn, configurable: true });
    const { userId, tenantId } = signIn.reader;
    request.user ??= { id: userId, ...(tenantId !== undefined && { tenantId }) };
    // The application's `user` option looks for a user of its own kind, and may throw without one.
    const unit = knownHttpScope(request)?.unit;
    if (unit) Object.assign(unit, { request: undefined, actor: { ...signIn.reader } });
    return true;
  }

  private async byLink(request: Request): Promise<SignIn | undefined> {
    const { method, url, headers, params } = request;
    const [, path = '', query] = /^([^?]*)(.*)$/s.exec(url)!;
    const link = params.resource === undefined ? new URLSearchParams(query).get(LINK_PARAMETER) : null;
    // What only asks for the headers, as a link checker does, must not use the link up.
    const session = link !== null && method === 'GET' ? await this.passes.redeem(link) : undefined;
    const cookies = [...(headers.cookie ?? '').matchAll(COOKIES)].map(([, token]) => token!.trim());
    for (const token of session ? [session] : cookies.slice(0, MOST_COOKIES)) {
      const reader = await this.passes.readerOf(token);
      if (!reader) continue;
      if (link === null) return { by: 'link', reader };
      const location = path.endsWith('/') ? './' : '?';
      const cookie = session && { 'set-cookie': this.cookie(session, request) };
      return { by: 'link', reader, redirect: { location, ...cookie } };
    }
    if (link === null) return undefined;
    throw new UnauthorizedException('This link has been used, or has expired. Ask for a new one.');
  }

  private byPassword(
    { headers }: Request,
    response: { header(name: string, value: string): unknown },
  ): SignIn | undefined {
    const { basicAuth, hasGuards } = this.options;
    if (!basicAuth) {
      if (hasGuards) return undefined;
      throw new UnauthorizedException('The audit trail opens by a link from the application. Ask for one.');
    }
    const reader = basicReader(basicAuth, headers.authorization);
    if (reader) return { by: 'password', reader };
    response.header('www-authenticate', CHALLENGE);
    throw new UnauthorizedException('The audit trail needs a name and a password.');
  }

  /** Lax, because a link is often opened from a front end on another site. With no path, it takes the link's. */
  private cookie(session: string, { protocol, headers }: Request): string {
    const { url, lastsMs } = this.passes;
    const isSecure = [protocol, headers['x-forwarded-proto'], url].some((each) =>
      /^https/i.test(String(each)),
    );
    const seconds = Math.ceil(lastsMs.session / 1000);
    return `${COOKIE}=${session}; Max-Age=${seconds}; HttpOnly; SameSite=Lax${isSecure ? '; Secure' : ''}`;
  }
}

Object.defineProperty(SignInGuard, SIGN_IN, { value: true });

/**
 * Lets a request that a link has signed in past the viewer's `guards`, which would ask for a token.
 * Nest has no "either" for guards, and a subclass of each would escape `overrideGuard()` and its scope.
 * Global guards are in a list of their own, and always run.
 */
export function excuseLinksFromGuards(): void {
  around<[unknown]>(GuardsContextCreator.prototype, 'createConcreteContext', (proceed, [declared]) => {
    const guards = proceed(declared) as CanActivate[];
    if (!Array.isArray(declared) || !Object.hasOwn(Object(declared[0]) as object, SIGN_IN)) return guards;
    return guards.map((guard): CanActivate => ({
      canActivate: (context) =>
        signInOf(context.switchToHttp().getRequest())?.by === 'link' || guard.canActivate(context),
    }));
  });
}
