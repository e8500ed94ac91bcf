import { types } from 'node:util';
import { Observable, isObservable } from 'rxjs';
import { currentScope, enterScope, type Scope } from './scope.js';

/** Whether the running code belongs to the request of `scope`, perhaps inside a `run()` or a `batch()`. */
export function isInside(scope: Scope): boolean {
  return currentScope().unit?.request === scope.unit?.request;
}

/** Runs `fn` in the scope of a request, and keeps the nested scope if the caller is in one. */
export function resumeScope<T>(scope: Scope, fn: () => T): T {
  return isInside(scope) ? fn() : enterScope(scope, fn);
}

/** Like `enterScope`, and covers an Observable that `fn` gives: its work starts when Nest subscribes. */
export function handleInScope(scope: Scope, fn: () => unknown): unknown {
  const cover = (result: unknown): unknown =>
    isObservable(result)
      ? new Observable((subscriber) => resumeScope(scope, () => result.subscribe(subscriber)))
      : result;
  const result = enterScope(scope, fn);
  return types.isPromise(result) ? result.then(cover) : cover(result);
}
