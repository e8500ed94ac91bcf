import { Inject, Module } from '@nestjs/common';
import type { DynamicModule, FactoryProvider, NestModule, Type } from '@nestjs/common';
import { HttpAdapterHost, ModuleRef } from '@nestjs/core';
import type { AuditRequest } from '../context/actor.js';
import { getAuditToken, trailToken } from '../context/audit-tokens.js';
import { AuditSetupError } from '../entry/errors.js';
import { AuditService } from '../events/audit.service.js';
import { AuditQueryService } from '../history/audit-query.service.js';
import { AuditChainService } from '../monitoring/audit-chain.service.js';
import { AuditHealthIndicator } from '../monitoring/health.indicator.js';
import { VIEWER_OPTIONS } from './api/access.js';
import { ViewerApis } from './api/viewer-apis.js';
import { checkViewerOptions, type AuditViewerOptions, type AuditViewerTrail } from './api/viewer-options.js';
import { OWN_TRAIL, acceptTrailingSlashes, viewerController } from './http/controller.js';
import { AuditViewerLinks, AuditViewerLinksModule, barePath } from './sign-in/audit-viewer-links.js';
import { Passes, type PassParts } from './sign-in/passes.js';
import { SIGN_IN_OPTIONS, excuseLinksFromGuards, type SignInOptions } from './sign-in/sign-in.guard.js';

const CONTROLLER = Symbol('audit viewer controller');

/** Serves a page and a read-only API for the trail of one data source. */
@Module({})
export class AuditViewerModule implements NestModule {
  constructor(
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
    @Inject(CONTROLLER) private readonly controller: Type,
  ) {}

  /** Import it beside `AuditModule`. It throws unless an option says who may look. */
  static register<Request = AuditRequest>(options: AuditViewerOptions<Request>): DynamicModule {
    checkViewerOptions(options);
    excuseLinksFromGuards();
    const controller = viewerController(options);
    return {
      module: AuditViewerModule,
      imports: [...(options.imports ?? []), AuditViewerLinksModule],
      controllers: [controller],
      providers: [
        // Nest 10 tells dynamic modules apart by serialising them, which sees only this.
        { provide: 'audit viewer path', useValue: options.path },
        { provide: VIEWER_OPTIONS, useFactory: () => options },
        { provide: CONTROLLER, useFactory: () => controller },
        ...signInProviders(options),
        {
          provide: ViewerApis,
          inject: [ModuleRef],
          useFactory: (moduleRef: ModuleRef) => new ViewerApis(options, moduleRef),
        },
        trailProvider(options.dataSource),
      ],
    };
  }

  /** Nest calls this once the HTTP adapter is known, and before it reads the routes. */
  configure(): void {
    acceptTrailingSlashes(this.controller, this.host.httpAdapter);
  }
}

function signInProviders(options: AuditViewerOptions<never>): FactoryProvider[] {
  const { basicAuth, guards, authorize, dataSource = 'default' } = options;
  const hasGuards = Boolean(guards?.length || authorize);
  return [
    { provide: SIGN_IN_OPTIONS, useFactory: (): SignInOptions => ({ basicAuth, hasGuards }) },
    {
      provide: Passes,
      inject: [AuditViewerLinks, { token: trailToken(dataSource), optional: true }],
      useFactory({ viewers }: AuditViewerLinks, parts: PassParts = {}): Passes {
        const passes = new Passes(parts, barePath(options.path), options.links);
        viewers.set(passes.path, passes);
        return passes;
      },
    },
  ];
}

/** It is request-scoped if the data source is. */
function trailProvider(dataSource = 'default'): FactoryProvider {
  const services = [AuditQueryService, AuditService, AuditChainService, AuditHealthIndicator];
  return {
    provide: OWN_TRAIL,
    inject: services.map((service) => ({ token: getAuditToken(service, dataSource), optional: true })),
    useFactory(
      query: AuditQueryService | undefined,
      audit: AuditService,
      chain: AuditChainService,
      health: AuditHealthIndicator,
    ): AuditViewerTrail {
      if (query) return { query, audit, chain, health };
      throw new AuditSetupError(
        `The audit viewer has no trail to show, because the data source "${dataSource}" is not audited. Import AuditModule.forRoot(), and give both the same "dataSource" option.`,
      );
    },
  };
}
