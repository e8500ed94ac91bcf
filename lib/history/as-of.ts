import type { RecordChanges } from '../storage/search/record-changes.js';
import { PAGE_BYTES } from '../storage/tables/paging.js';
import type { Point } from './point.js';
import { reconstruct, type Sources } from './reconstruction.js';
import { toSnapshot, type Snapshot } from './record-state.js';

/** Works a page of keys out over one connection. */
type Visit = <T>(work: (sources: Sources) => Promise<T>) => Promise<T>;

/** Small enough that the changes of a page, which are read together, stay small too. */
const PAGE_KEYS = 200;

/** The records of these types that the trail shows to have existed at a point. It holds one page at a time. */
export async function* recordsAt(
  types: readonly string[],
  point: Point,
  visit: Visit,
): AsyncGenerator<Snapshot> {
  for (const type of types) {
    const left = new Set<string>();
    for (let after: string | undefined; ;) {
      const page = await visit(async (sources) => {
        const { changes } = sources;
        if (!left.size) {
          const keys = await changes.keysAfter(type, after, PAGE_KEYS);
          if (!keys.length) return undefined;
          for (const key of keys) left.add(key);
          after = keys.at(-1);
        }
        const snapshots: Snapshot[] = [];
        let length = 0;
        for await (const key of changes.eachKnown([...left])) {
          left.delete(key);
          const { state, entity } = await reconstruct({ ...sources, isLive: undefined }, key, point);
          // A row that has been of several classes comes up under each.
          if (!state.exists || (entity && entity.rules.type !== type)) continue;
          // The row had another key then. If any entry has that key, the row comes up under it.
          if (state.entityId !== key && (await hasEntries(changes, state.entityId))) continue;
          snapshots.push(toSnapshot(state)!);
          if ((length += JSON.stringify(state.values).length) > PAGE_BYTES) break;
        }
        return snapshots;
      });
      if (!page) break;
      yield* page;
    }
  }
}

async function hasEntries(changes: RecordChanges, key: string): Promise<boolean> {
  for await (const { entityId } of changes.ofKey(key, 'asc')) if (entityId === key) return true;
  return false;
}
