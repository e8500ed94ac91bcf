import { NotFoundException } from '@nestjs/common';
import type { OnModuleDestroy } from '@nestjs/common';
import type { ModuleRef } from '@nestjs/core';
import { Names } from './names.js';
import type { Reply } from './reply.js';
import { ViewerApi, type Call } from './viewer-api.js';
import type { AuditViewerOptions, AuditViewerTrail } from './viewer-options.js';

/** One API for each trail that a viewer shows. A trail that is gone takes its own along. */
export class ViewerApis implements OnModuleDestroy {
  private readonly apis = new WeakMap<object, ViewerApi>();
  private readonly busy = new Map<Promise<Reply>, ViewerApi>();

  constructor(
    private readonly options: AuditViewerOptions<never>,
    private readonly moduleRef: ModuleRef,
  ) {}

  /** `own` is the module's trail, which the `trail` option takes the place of. */
  async answer(own: AuditViewerTrail, request: object, resource: string, call: Call): Promise<Reply> {
    const { options, moduleRef } = this;
    const trail = options.trail ? await options.trail(request as never, moduleRef, { ...call.access }) : own;
    // It must never come to mean the module's own, which may be another customer's.
    if (!trail?.query) throw new NotFoundException('There is no audit trail here.');
    const { query, audit, chain, health } = trail;
    const api =
      this.apis.get(query) ??
      new ViewerApi({ query, audit, chain, health, names: new Names(options.names, moduleRef) });
    this.apis.set(query, api);
    const answer = api.answer(resource, call);
    this.busy.set(answer, api);
    return answer.finally(() => this.busy.delete(answer));
  }

  onModuleDestroy(): void {
    for (const api of this.busy.values()) api.stop();
  }
}
