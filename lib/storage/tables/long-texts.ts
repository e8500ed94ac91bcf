import type { EntryRow } from '../../entry/entry-row.js';
import type { Cell } from '../dialect.js';
import { ENTRY_FIELDS } from '../layout.js';

// A statement cannot know how large its rows are before it has them. So it asks for the length in
// place of each long text, and the texts of the rows that fit the page are fetched afterwards.

const UNBOUNDED: readonly (keyof EntryRow)[] = [
  'description',
  'oldValues',
  'newValues',
  'personalValues',
  'context',
  'meta',
];
const LONG_BYTES = 4096;
/** A real text of this form is merely fetched twice. */
const STAND_IN = /^~\d{4,10}$/;
const OTHER_FIELDS_BYTES = 500;

/** Where a field is among the cells of an entry, which follow those of its link and its id. */
export const cellOf = (field: keyof EntryRow): number => 6 + ENTRY_FIELDS.indexOf(field);

const CELLS = UNBOUNDED.map(cellOf);

/** The column, or a stand-in where its text is long. */
export function unlessLong(field: keyof EntryRow, column: string): string {
  if (!UNBOUNDED.includes(field)) return column;
  const length = `OCTET_LENGTH(${column})`;
  return `CASE WHEN ${length} > ${LONG_BYTES} THEN CONCAT('~', ${length}) ELSE ${column} END`;
}

function isStandIn(cell: Cell | undefined): boolean {
  return typeof cell === 'string' && cell[0] === '~' && STAND_IN.test(cell);
}

export function hasStandIn(cells: readonly Cell[]): boolean {
  return CELLS.some((at) => isStandIn(cells[at]));
}

/** Roughly the room that the entry takes once it is whole. */
export function wholeSize(cells: readonly Cell[]): number {
  let size = OTHER_FIELDS_BYTES;
  for (const at of CELLS) {
    const cell = cells[at];
    if (typeof cell === 'string') size += isStandIn(cell) ? Number(cell.slice(1)) : cell.length;
  }
  return size;
}

/** False if the entry was pruned or erased between the two reads, which then do not belong together. */
export function fillIn(cells: Cell[], whole: readonly Cell[] | undefined): boolean {
  const isSame = (at: number): boolean => String(whole![at]) === String(cells[at]);
  if (!whole || !isSame(cellOf('digest')) || !isSame(cellOf('erased'))) return false;
  for (const at of CELLS) cells[at] = whole[at]!;
  return true;
}
