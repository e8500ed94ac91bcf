import type { EntryRow } from '../../entry/entry-row.js';
import { addTo } from '../../entry/grouping.js';
import { ENTITY_ID_LENGTH, fitText } from '../../entry/text.js';
import type { InboxRow, Twin } from '../../storage/tables/inbox-table.js';
import { changesOf, type Change } from '../change-facts.js';
import type { Catalog } from '../plan/catalog.js';
import { withChildren } from '../plan/table-access.js';
import type { Row, TablePlan } from '../plan/table-plan.js';
import type { RowPair } from '../statements/spill.js';
import type { Claim } from './claims.js';
import { standInsOf, type Images } from './images.js';

// A trigger sees one row at a time. These steps make of its rows what the statement as a whole has done.

/** A change as a trigger saw it. For links, all of one statement. */
export interface Seen {
  rows: InboxRow[];
  table: TablePlan;
  /** The tenant's schema that the table is in. */
  schema: string | null;
  claim: Claim;
  /** Tells the statement, and the schema. */
  statement: string;
  images: Images;
  pairs: RowPair[];
  changes?: Change[];
}

export function isSeen(step: Seen | EntryRow): step is Seen {
  return 'pairs' in step;
}

/** Where a parent's trigger images its children, several keys can lead to one row, and it is deleted once. */
export function withoutRepeats(steps: readonly (Seen | EntryRow)[]): (Seen | EntryRow)[] {
  const gone = new Set<string>();
  return steps.filter((step) => {
    if (!isSeen(step) || (step.images.pair[1] && !gone.size)) return true;
    const [before, after] = step.images.pair;
    const nameOf = (row: Row): string => `${step.statement} ${step.table.path} ${step.table.identity(row)}`;
    const name = nameOf((before ?? after)!);
    if (!before) return gone.delete(name) || true;
    // A table without a key of its own may hold the same link twice, and its entry would not tell them apart.
    if (gone.has(name)) return false;
    if (after) gone.delete(nameOf(after));
    else gone.add(name);
    return true;
  });
}

/** The links that one statement adds or removes are one entry. It takes the place of the last, which all earlier changes precede. */
export function withLinksTogether(steps: readonly (Seen | EntryRow)[]): (Seen | EntryRow)[] {
  const open = new Map<string, Seen>();
  const merged = new Set<Seen | EntryRow>();
  const shapeOf = ({ images: { pair } }: Seen): string => pair.map(Boolean).join();
  for (const step of steps) {
    if (!isSeen(step) || !step.table.junction) continue;
    const name = `${step.statement} ${step.table.path}`;
    const earlier = open.get(name);
    if (earlier && shapeOf(earlier) === shapeOf(step)) {
      earlier.rows.push(...step.rows);
      earlier.pairs.push(...step.pairs);
      [step.rows, step.pairs] = [earlier.rows, earlier.pairs];
      merged.add(earlier);
    }
    open.set(name, step);
  }
  return steps.filter((step) => !merged.has(step));
}

/** Within one statement, tables come in the order of the cascade, as they do on every database under `'orm'`. */
export function putParentsFirst(steps: (Seen | EntryRow)[], catalog: Catalog): void {
  const isAlong = (step: Seen | EntryRow | undefined, { statement }: Seen): boolean =>
    step !== undefined && isSeen(step) && step.statement === statement && step.images.pair[0] !== null;
  for (let start = 0, end = 1; start < steps.length; start = end++) {
    const first = steps[start]!;
    // Another program's statements on SQLite cannot be told apart.
    if (
      !isSeen(first) ||
      !isAlong(first, first) ||
      (first.rows[0]!.session ?? first.claim.statement) === undefined
    )
      continue;
    while (isAlong(steps[end], first)) end++;
    const run = steps.slice(start, end) as Seen[];
    if (run.every(({ table }) => table === first.table)) continue;
    const order = [...catalog.tables.values()]
      .map(withChildren)
      .filter((reach) => run.every(({ table }) => reach.includes(table)))
      .sort((a, b) => a.length - b.length)[0];
    if (order)
      steps.splice(start, run.length, ...run.sort((a, b) => order.indexOf(a.table) - order.indexOf(b.table)));
  }
}

const moveOf = (
  statement: string,
  path: string,
  table: TablePlan,
  [before, after]: RowPair,
  key: readonly number[],
): string => JSON.stringify([statement, path, table.identity(before!, key), table.identity(after!, key)]);

export function keyMoves(steps: readonly (Seen | EntryRow)[]): Set<string> {
  const moves = new Set<string>();
  for (const {
    statement,
    table,
    images: { pair },
  } of steps.filter(isSeen)) {
    if (pair[0] && pair[1] && table.identity(pair[0]) !== table.identity(pair[1]))
      moves.add(moveOf(statement, table.metadata.tablePath, table, pair, table.key));
  }
  return moves;
}

export function changesIn({ table, pairs, statement, images }: Seen, moves: ReadonlySet<string>): Change[] {
  const { junction } = table;
  if (!junction)
    return changesOf({ table, pairs, besides: (entity, side) => standInsOf(images, entity, side) });
  // A link that follows its record to a new key is no change of its own.
  const follows = (pair: RowPair): boolean =>
    Boolean(pair[0] && pair[1]) &&
    moves.has(
      moveOf(statement, junction.subject.rules.metadata.tablePath, table, pair, junction.subjectColumns),
    );
  return [true, false].flatMap((cascaded) =>
    changesOf({ table, cascaded, pairs: pairs.filter((pair) => follows(pair) === cascaded) }),
  );
}

/**
 * While an instance that knows nothing of the triggers is running, it makes its own entries. Each takes
 * the place of the last such change that its session made before. Returns the twins that are used up.
 */
export async function dropTwins(
  all: readonly Seen[],
  twinsOf: (entityIds: string[]) => Promise<Twin[]>,
): Promise<string[]> {
  const bare = all.filter(({ rows, changes }) => rows[0]!.context === null && changes?.length);
  if (!bare.length) return [];
  const twins = new Map<string, Twin[]>();
  for (const twin of await twinsOf(
    bare.flatMap(({ changes }) => changes!.map(({ facts }) => facts.entityId!)),
  ))
    addTo(twins, `${twin.session} ${twin.about}`, twin);
  const used: string[] = [];
  for (const seen of twins.size ? bare.reverse() : []) {
    const { id, session } = seen.rows.at(-1)!;
    seen.changes = seen.changes!.filter(({ facts: { entityType, entityId, event } }) => {
      const own =
        twins.get(
          `${session} ${JSON.stringify([entityType, fitText(entityId!, ENTITY_ID_LENGTH), event])}`,
        ) ?? [];
      const at = own.findIndex(({ afterId }) => afterId >= BigInt(id));
      // The links of one entry may come in several pages.
      if (at >= 0 && !seen.table.junction) used.push(own.splice(at, 1)[0]!.entryId);
      return at < 0;
    });
  }
  return used;
}
