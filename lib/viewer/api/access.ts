import {
  ForbiddenException,
  Inject,
  Injectable,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { identifier, isRecord } from '../../entry/checks.js';
import { signInOf } from '../sign-in/sign-in.guard.js';
import type { AuditViewerOptions } from './viewer-options.js';

export const VIEWER_OPTIONS = Symbol('audit viewer options');

/** What one request may see. Without a tenant, that is the whole trail. */
export interface Access {
  tenantId?: string;
}

const granted = new WeakMap<object, Access>();

/** Runs `authorize`. It is a guard, so that no interceptor, such as a cache, answers before it. */
@Injectable()
export class AccessGuard implements CanActivate {
  constructor(
    @Inject(VIEWER_OPTIONS) private readonly options: AuditViewerOptions<object>,
    @Inject(ModuleRef) private readonly moduleRef: ModuleRef,
  ) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = context.switchToHttp().getRequest<object>();
    const { authorize } = this.options;
    granted.set(request, accessFor(authorize ? await authorize(request, this.moduleRef) : true));
    return true;
  }
}

export function accessOf(request: object): Access {
  const signIn = signInOf(request);
  const access: Access = signIn?.by === 'link' ? {} : (granted.get(request) ?? refuse());
  const tenantId = signIn?.reader.tenantId;
  if (tenantId === undefined) return access;
  // `authorize` may narrow what a password gives, and never widen it.
  return (access.tenantId ?? tenantId) === tenantId ? { tenantId } : refuse();
}

/** A tenant that is missing, as for a user who has none, must never come to mean all tenants. */
function accessFor(answer: unknown): Access {
  if (answer === true) return {};
  const tenantId = isRecord(answer) ? answer.tenantId : undefined;
  return tenantId === '' || identifier(tenantId, 'tenantId') ? refuse() : { tenantId: String(tenantId) };
}

function refuse(): never {
  throw new ForbiddenException('You may not read the audit trail.');
}
