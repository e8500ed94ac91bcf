import type { IncomingHttpHeaders } from 'node:http';
import { Controller, Get, Inject, Req, Res, SetMetadata, UseGuards, VERSION_NEUTRAL } from '@nestjs/common';
import type { Type } from '@nestjs/common';
import type { HttpAdapter } from '../../context/http-scope.js';
import { AccessGuard, accessOf } from '../api/access.js';
import { send, type FrameworkResponse } from '../api/reply.js';
import { ViewerApis } from '../api/viewer-apis.js';
import type { AuditViewerOptions, AuditViewerTrail } from '../api/viewer-options.js';
import { SignInGuard, signInOf } from '../sign-in/sign-in.guard.js';
import { pageReply } from './page.js';

interface FrameworkRequest {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  params: { resource?: string };
}

interface FastifyConfig {
  ignoreTrailingSlash?: boolean;
  routerOptions?: { ignoreTrailingSlash?: boolean };
}

export const OWN_TRAIL = Symbol('audit viewer trail');

const ROUTES = { page: '', api: 'api/:resource' };

/** Not the framework's parsed query: pipes and the application's choice of parser change that. */
function queryOf({ url }: FrameworkRequest): URLSearchParams {
  return new URLSearchParams(/\?.*/s.exec(url)?.[0]);
}

/** A class for each viewer, because its path and its guards are metadata of the class. */
export function viewerController(options: AuditViewerOptions<never>): Type {
  // What @ApiExcludeController() sets, without a need for @nestjs/swagger.
  @SetMetadata('swagger/apiExcludeController', [true])
  @Controller({ path: options.path ?? 'audit', version: VERSION_NEUTRAL })
  @UseGuards(SignInGuard, ...(options.guards ?? []), AccessGuard)
  class AuditViewerController {
    constructor(
      @Inject(ViewerApis) private readonly apis: ViewerApis,
      @Inject(OWN_TRAIL) private readonly own: AuditViewerTrail,
    ) {}

    @Get(ROUTES.page)
    page(@Req() request: FrameworkRequest, @Res() response: FrameworkResponse): void {
      const headers = signInOf(request)?.redirect;
      if (headers) return send(response, { status: 303, type: 'text/plain', headers, body: '' });
      send(response, pageReply(queryOf(request), options.title));
    }

    @Get(ROUTES.api)
    async api(@Req() request: FrameworkRequest, @Res() response: FrameworkResponse): Promise<void> {
      const { method, headers, params } = request;
      const call = { method, headers, query: queryOf(request), access: accessOf(request) };
      send(response, await this.apis.answer(this.own, request, params.resource ?? '', call));
    }
  }

  for (const decorator of options.decorators ?? []) {
    decorator(AuditViewerController);
    decorateHandlers(AuditViewerController, () => decorator);
  }
  return AuditViewerController;
}

/** Fastify takes `/audit/` for another route than `/audit`, and Nest strips one slash from a route's end. */
export function acceptTrailingSlashes(controller: Type, adapter: HttpAdapter): void {
  if (adapter.getType() !== 'fastify') return;
  const { initialConfig } = adapter.getInstance() as { initialConfig: FastifyConfig };
  // Then the two are one route, and Fastify would refuse to have it twice.
  if (initialConfig.ignoreTrailingSlash || initialConfig.routerOptions?.ignoreTrailingSlash) return;
  decorateHandlers(controller, (route) => Get([route, `${route}//`]));
}

function decorateHandlers(controller: Type, decoratorFor: (route: string) => MethodDecorator): void {
  const prototype = controller.prototype as object;
  for (const [name, route] of Object.entries(ROUTES)) {
    const descriptor = Object.getOwnPropertyDescriptor(prototype, name)!;
    Object.defineProperty(prototype, name, decoratorFor(route)(prototype, name, descriptor) ?? descriptor);
  }
}
