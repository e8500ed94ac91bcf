import { Injectable, type CallHandler, type ExecutionContext, type NestInterceptor } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { httpScope } from '../http-scope.js';
import { handleInScope, isInside } from '../stay-in-scope.js';

/** Puts a route's handler back in its request's scope if some middleware has lost it. */
@Injectable()
export class AuditContextInterceptor implements NestInterceptor {
  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    if (context.getType() !== 'http') return next.handle();
    const scope = httpScope(context.switchToHttp().getRequest());
    return isInside(scope)
      ? next.handle()
      : (handleInScope(scope, () => next.handle()) as Observable<unknown>);
  }
}
