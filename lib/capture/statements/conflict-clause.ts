import { outline } from './sql-outline.js';

/** Where the WHERE of DO UPDATE stands in an ON CONFLICT clause; -1 if it has none. */
export function updateConditionAt(clause: string): number {
  const match = /^.*?\bDO\s+UPDATE\b.*?(?=\bWHERE\b)/is.exec(outline(clause));
  return match ? match[0].length : -1;
}

/** Those of `columns` that an ON CONFLICT clause sets; undefined if it does nothing. */
export function columnsSetBy(clause: string, columns: readonly string[]): string[] | undefined {
  const shape = outline(clause);
  const start = /^.*?\bDO\s+UPDATE\s+SET\b/is.exec(shape)?.[0].length;
  if (start === undefined) return undefined;
  const names = [...shape.slice(start).matchAll(/(?<=^|,)[^,=]*(?==)/g)].flatMap(
    ({ index, 0: left }) =>
      clause.slice(start + index, start + index + left.length).match(/"[^"]*"|[^\s"`(),[\]]+/g) ?? [],
  );
  const assigned = new Set(names.map((name) => name.replaceAll('"', '').toLowerCase()));
  return columns.filter((column) => assigned.has(column.toLowerCase()));
}
