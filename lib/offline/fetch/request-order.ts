/** A request's place among those for the same copy. */
export interface Turn {
  /** Call just before saving. False if the answer to a later request has been saved already. */
  claim(): boolean;
  end(): void;
}

/** Kept by store, since several wrappers may share one. A key is there only while a request is under way. */
const open = new WeakMap<object, Map<string, { started: number; running: number; saved: number }>>();

/** Keeps a slow answer from replacing that to a request which was sent after it. */
export function takeTurn(store: object, key: string): Turn {
  if (!open.has(store)) open.set(store, new Map());
  const keys = open.get(store)!;
  const state = keys.get(key) ?? { started: 0, running: 0, saved: 0 };
  keys.set(key, state);
  const own = ++state.started;
  state.running++;
  return {
    claim: () => (state.saved = Math.max(state.saved, own)) === own,
    end: () => void (--state.running || keys.delete(key)),
  };
}
