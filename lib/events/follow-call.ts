import { types } from 'node:util';
import { Observable, isObservable, takeUntil } from 'rxjs';
import { isThenable } from '../recording/pipeline/shaping.js';
import { elapsedSince, failed, type Ending } from './call-entry.js';

/** Told how a call ended. An async caller waits for what it returns. It must neither throw nor reject. */
export type OnEnd = (ending: Ending, durationMs: number) => Promise<void> | undefined;

/** Calls `method`, and reports its end: a return, a throw, or the end of its promise or Observable. */
export function followCall(method: () => unknown, onEnd: OnEnd): unknown {
  const start = performance.now();
  const end = (ending: Ending): Promise<void> | undefined => onEnd(ending, elapsedSince(start));
  let returned: unknown;
  try {
    returned = method();
  } catch (error) {
    void end(failed(error));
    throw error;
  }
  if (isObservable(returned)) return followObservable(returned, onEnd);
  if (!isPromise(returned)) {
    void end({ outcome: 'success', result: returned });
    return returned;
  }
  const followed = returned.then(
    async (result) => {
      if (isObservable(result)) return followObservable(result, onEnd, performance.now() - start);
      await end({ outcome: 'success', result });
      return result;
    },
    (error: unknown) => {
      void end(failed(error));
      throw error;
    },
  );
  // Some promises carry more, such as a cancel(). The symbols on one are Node's own.
  if (types.isPromise(returned)) void Object.assign(followed, Object.fromEntries(Object.entries(returned)));
  return followed;
}

/** A bare `then` is not enough: that of a Fastify reply waits for the response, which Nest has yet to send. */
function isPromise(value: unknown): value is Promise<unknown> {
  return isThenable(value) && typeof (value as Partial<Promise<unknown>>).catch === 'function';
}

/** Each subscription does the work anew, and so has an end of its own. */
function followObservable(source: Observable<unknown>, onEnd: OnEnd, spentMs = 0): Observable<unknown> {
  return new Observable((subscriber) => {
    const start = performance.now() - spentMs;
    let last: { result: unknown } | undefined;
    let ended = false;
    const end = (ending: Ending): void => {
      if (!ended) void onEnd(ending, elapsedSince(start));
      ended = true;
    };
    // firstValueFrom() and take() leave as soon as they have what they came for.
    subscriber.add(() => end({ outcome: last ? 'success' : 'failure', ...last, unsubscribed: true }));
    // Linked before it starts, so that a source which emits synchronously stops when the subscriber leaves.
    const left = new Observable<void>((signal) => subscriber.add(() => signal.next()));
    return source.pipe(takeUntil(left)).subscribe({
      next(result) {
        last = { result };
        subscriber.next(result);
      },
      error(error: unknown) {
        end(failed(error));
        subscriber.error(error);
      },
      complete() {
        end({ outcome: 'success', ...last });
        subscriber.complete();
      },
    });
  });
}
