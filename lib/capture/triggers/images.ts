import { REDACTED } from '../../entry/audit-entry.js';
import { isRecord } from '../../entry/checks.js';
import { sha256 } from '../../entry/sha256.js';
import type { Cell } from '../../storage/dialect.js';
import type { InboxRow } from '../../storage/tables/inbox-table.js';
import type { Besides } from '../change-facts.js';
import type { EntityPlan } from '../plan/entity-plan.js';
import type { Row, TablePlan } from '../plan/table-plan.js';
import type { RowPair } from '../statements/spill.js';

/** A value that the inbox does not have as a cell: what an entry shows for it, and what tells if it changed. */
interface StandIn {
  shown: unknown;
  text: Cell;
}

/** The rows of one change, in the terms of this version's plan. A cell that is not known is undefined. */
export interface Images {
  pair: RowPair;
  /** The positions whose value is not in the images, and is known not to have changed. */
  unchanged: number[];
  /** Masked and oversized values, and the columns that this version's entities do not have. */
  standIns: Map<Slot, [before?: StandIn, after?: StandIn]> | undefined;
  /** A trigger could not read some column. */
  isPartial: boolean;
}

interface Slot {
  name: string;
  masked: boolean;
  at: number;
  /** A newer version audits it. Its value is kept, as the text that was read and under the column's name. */
  isStrange: boolean;
}

const layouts = new WeakMap<TablePlan, Map<string, Slot[]>>();

function layoutFor(table: TablePlan, fields: string): Slot[] {
  const known = layouts.get(table) ?? new Map<string, Slot[]>();
  if (known.has(fields)) return known.get(fields)!;
  const layout = (JSON.parse(fields) as (string | [string])[]).map((field) => {
    const name = String(field);
    const isStrange = !table.entities.some(({ rules }) => rules.metadata.findColumnWithDatabaseName(name));
    return { name, masked: Array.isArray(field), at: table.position(name), isStrange };
  });
  layouts.set(table, known.set(fields, layout));
  return layout;
}

function bytesCell([hex]: unknown[]): Cell {
  const bytes = Buffer.from(String(hex), 'hex');
  return `${bytes.length}:${sha256(bytes)}`;
}

/**
 * An image is a JSON array. An item is a cell as a read gives it, or `false` for a column that is gone, `true` for a long
 * value that did not change, `[hex]` for bytes, or `{ sha256, size }` for a value that was too large to pass on.
 * That of a masked column is `"*"` if it changed, and empty if not. Throws if the row is not as a trigger writes it.
 */
export function readImages(table: TablePlan, { fields, oldRow, newRow }: InboxRow): Images {
  const layout = layoutFor(table, fields!);
  const images: Images = { pair: [null, null], unchanged: [], standIns: undefined, isPartial: false };
  for (let side = 0; side < 2; side++) {
    const text = side ? newRow : oldRow;
    if (text === null) continue;
    const items: unknown = JSON.parse(text);
    if (!Array.isArray(items) || items.length !== layout.length)
      throw new Error('its image does not fit its fields');
    const row: Row = [];
    layout.forEach((slot, index) => {
      const item: unknown = items[index];
      if (typeof item === 'string' && !slot.masked && slot.at >= 0) return void (row[slot.at] = item);
      images.isPartial ||= item === false;
      if (side && (item === true || (slot.masked && item === ''))) images.unchanged.push(slot.at);
      if (typeof item === 'boolean') return;
      const cell = Array.isArray(item)
        ? bytesCell(item)
        : isRecord(item)
          ? JSON.stringify(item)
          : (item as Cell);
      if (!slot.masked && !slot.isStrange && !isRecord(item))
        return void (slot.at >= 0 && (row[slot.at] = cell));
      const sides = (images.standIns ??= new Map<Slot, [StandIn?, StandIn?]>()).get(slot) ?? [];
      sides[side] = {
        shown: slot.masked ? REDACTED : isRecord(item) ? { $omitted: 'size', ...item } : cell,
        text: cell,
      };
      images.standIns.set(slot, sides);
    });
    if (table.key.some((at) => row[at] === undefined)) throw new Error('its image lacks the primary key');
    images.pair[side] = row;
  }
  if (!images.pair[0] && !images.pair[1]) throw new Error('it has no image');
  return images;
}

/** What an entry shows besides the cells. With `only`, the entry has one side, and all of that. */
export function standInsOf({ pair, standIns }: Images, entity: EntityPlan, only?: 0 | 1): Besides {
  let found: Besides;
  for (const [{ name, at, isStrange }, sides] of standIns ?? []) {
    const field = entity.fields.find((each) => each.at === at);
    const key = isStrange ? name : field?.key;
    if (key === undefined || (only === undefined && sides[0] && sides[1] && sides[0].text === sides[1].text))
      continue;
    found ??= [{}, {}];
    for (const side of [0, 1] as const) {
      const cell = pair[side]?.[at];
      if (sides[side] ?? cell !== undefined)
        found[side][key] = sides[side] ? sides[side].shown : field!.column.decode(cell!);
    }
  }
  return found;
}
