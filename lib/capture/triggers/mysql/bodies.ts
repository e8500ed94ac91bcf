import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import type { Tables } from '../../../storage/layout.js';
import { IMAGE_COLUMNS } from '../trigger-dialect.js';
import {
  fieldsOf,
  pathOf,
  readOf,
  type ColumnSpec,
  type ForeignKey,
  type TriggerSpec,
} from '../trigger-spec.js';

const quote = (name: string): string => mysql.quote(name);

/** With no backslash or introducer, which the server would not give back as it got them. */
const text = (value: string): string =>
  /^[\w .,:"[\]-]*$/.test(value)
    ? `'${value}'`
    : `CONVERT(X'${Buffer.from(value).toString('hex')}' USING utf8mb4)`;

export const LOGIN = "LEFT(USER(), CHAR_LENGTH(USER()) - CHAR_LENGTH(SUBSTRING_INDEX(USER(), '@', -1)) - 1)";
const STARTED = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";
/** NOW() stands still for a statement, though that may wait for a lock. */
const CHANGED = `${STARTED} + TIMESTAMPDIFF(MICROSECOND, NOW(6), SYSDATE(6))`;
const VARIABLES = 'DECLARE audit_old, audit_new, audit_cell longtext CHARACTER SET utf8mb4;';
/** InnoDB refuses a deeper cascade. */
const DEEPEST = 15;
/** Tables that refer to themselves in several ways have more paths than a trigger can hold. */
const MOST_PATHS = 150;

/** The SQL for a column of a row. */
type RowOf = (column: string) => string;

const rowOf =
  (alias: string): RowOf =>
  (column) =>
    `${alias}.${quote(column)}`;

/** `before` is given for the new row of an update. */
function cellsOf(columns: readonly ColumnSpec[], row: RowOf, before?: RowOf): string[] {
  return columns.map((column) => {
    const read = (from: RowOf): string => readOf(column, from(column.name));
    if (!column.masked) return read(row);
    return before ? `IF(CAST(${read(before)} AS BINARY) <=> CAST(${read(row)} AS BINARY), '', '*')` : "''";
  });
}

/** Sets a variable to an image. If a column is gone, or the row too large for one value, it goes cell by cell. */
function assign(variable: string, cells: readonly string[]): string {
  const slowly = cells.map(
    (cell, at) => `
      SET audit_cell = COALESCE(IF(LENGTH(${cell}) > @@max_allowed_packet / ${6 * cells.length + 6},
        JSON_OBJECT('sha256', SHA2(${cell}, 256), 'size', LENGTH(${cell})), JSON_QUOTE(CAST(${cell} AS CHAR CHARACTER SET utf8mb4))), 'null');
      SET ${variable} = CONCAT(${at ? `${variable}, ','` : "'['"}, audit_cell${at === cells.length - 1 ? ", ']'" : ''});`,
  );
  return `
  BEGIN
    DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET audit_cell = 'false';
    SET ${variable} = JSON_ARRAY(${cells.join(', ')});
    IF ${variable} IS NULL THEN${slowly.join('')}
    END IF;
  END;`;
}

function store(tables: Tables, source: string, columns: readonly ColumnSpec[]): string {
  return `
  INSERT INTO ${tables.path('inbox')} (${IMAGE_COLUMNS})
  VALUES (${text(source)}, ${text(fieldsOf(columns))}, audit_old, audit_new, @audit_context, CONNECTION_ID(), ${LOGIN},
    SUBSTRING_INDEX(USER(), '@', -1), NULL, ${STARTED}, ${STARTED}, ${CHANGED});
  IF @audit_context IS NULL THEN SET @audit_bare = LAST_INSERT_ID(); END IF;`;
}

function noteGap(tables: Tables, source: string): string {
  return `INSERT INTO ${tables.path('inbox')} (source, gap, changed_at) VALUES (${text(source)}, 'unreadable', ${CHANGED});`;
}

export function rowBody(
  tables: Tables,
  { source, columns }: TriggerSpec,
  event: 'INSERT' | 'UPDATE' | 'DELETE',
): string {
  const [old, fresh] = [rowOf('OLD'), rowOf('NEW')];
  return `BEGIN
  ${VARIABLES}${event === 'INSERT' ? '' : assign('audit_old', cellsOf(columns, old))}${
    event === 'DELETE'
      ? ''
      : assign('audit_new', cellsOf(columns, fresh, event === 'UPDATE' ? old : undefined))
  }
  IF audit_cell IS NOT NULL OR NOT CAST(audit_old AS BINARY) <=> CAST(audit_new AS BINARY) THEN${store(tables, source, columns)}
  END IF;
END`;
}

/** The rows that one way along the foreign keys leads to. */
interface Path {
  source: string;
  depth: number;
  from: string[];
  where: string[];
  row: RowOf;
  /** What the columns become that change; undefined if the rows are deleted. */
  sets: Map<string, string> | undefined;
  next: Path[];
  isCut?: boolean;
}

function follow(path: Path, { child, on, onDelete, onUpdate }: ForeignKey): Path | undefined {
  const { sets, depth } = path;
  const rule = sets ? onUpdate : onDelete;
  const moved = on.filter(([, parent]) => sets?.has(parent));
  if ((rule !== 'CASCADE' && rule !== 'SET NULL') || (sets && !moved.length)) return undefined;
  const row = rowOf(`t${depth}`);
  const changes = moved.map(
    ([, parent]) => `NOT CAST(${path.row(parent)} AS BINARY) <=> CAST(${sets!.get(parent)} AS BINARY)`,
  );
  return {
    source: child.source,
    depth: depth + 1,
    from: [...path.from, `${pathOf(child, quote)} t${depth}`],
    where: [
      ...path.where,
      ...on.map(([own, parent]) => `${row(own)} = ${path.row(parent)}`),
      ...(sets ? [`(${changes.join(' OR ')})`] : []),
    ],
    row,
    sets:
      rule === 'SET NULL'
        ? new Map(on.map(([own]) => [own, 'NULL']))
        : sets && new Map(moved.map(([own, parent]) => [own, sets.get(parent)!])),
    next: [],
  };
}

/** A cascade fires no trigger, so the parent's images the rows that it is about to change. Undefined if there are none. */
export function cascadeBody(
  tables: Tables,
  spec: TriggerSpec,
  event: 'UPDATE' | 'DELETE',
): string | undefined {
  const referenced = spec.keys
    .filter(({ parent }) => parent.source === spec.source)
    .flatMap(({ on }) => on.map(([, parent]) => parent));
  const sets = event === 'UPDATE' ? new Map(referenced.map((name) => [name, rowOf('NEW')(name)])) : undefined;
  const paths: Path[] = [
    { source: spec.source, depth: 0, from: [], where: [], row: rowOf('OLD'), sets, next: [] },
  ];
  for (const path of paths) {
    if (path.isCut || path.depth === DEEPEST) continue;
    path.next = spec.keys.flatMap((key) => (key.parent.source === path.source && follow(path, key)) || []);
    for (const next of path.next) next.isCut = paths.push(next) > MOST_PATHS;
  }

  // A cursor, since INSERT ... SELECT would lock the inbox's counter. The lock makes it see the newest rows.
  const block = ({ source, from, where, row, sets, next, isCut }: Path): string => {
    const columns = isCut ? undefined : spec.children[source];
    const after: RowOf = (column) =>
      [...(sets ?? [])].find(([name]) => name.toLowerCase() === column.toLowerCase())?.[1] ?? row(column);
    const image = (cells: string[] | undefined): string =>
      cells ? `JSON_ARRAY(${cells.join(', ')})` : 'NULL';
    return `
  BEGIN
    DECLARE audit_rows, audit_done int DEFAULT 0;
    DECLARE audit_cursor CURSOR FOR
      SELECT ${image(columns && cellsOf(columns, row))}, ${image(columns && sets && cellsOf(columns, after, row))}
      FROM ${from.join(' STRAIGHT_JOIN ')} WHERE ${where.join(' AND ')}${columns ? '' : ' LIMIT 1'} LOCK IN SHARE MODE;
    DECLARE CONTINUE HANDLER FOR NOT FOUND SET audit_done = 1;
    DECLARE EXIT HANDLER FOR 1054, 1146, 1267, 1301 ${noteGap(tables, source)}
    OPEN audit_cursor;
    FETCH audit_cursor INTO audit_old, audit_new;
    WHILE NOT audit_done DO
      SET audit_rows = 1;${columns ? store(tables, source, columns) : ''}
      FETCH audit_cursor INTO audit_old, audit_new;
    END WHILE;
    CLOSE audit_cursor;${isCut || next.length ? `\n    IF audit_rows THEN ${isCut ? noteGap(tables, source) : next.map(block).join('')}\n    END IF;` : ''}
  END;`;
  };
  const { next } = paths[0]!;
  if (!next.length) return undefined;
  const moves = [...new Set(referenced)].map(
    (name) => `NOT CAST(${rowOf('OLD')(name)} AS BINARY) <=> CAST(${rowOf('NEW')(name)} AS BINARY)`,
  );
  return `BEGIN
  ${VARIABLES}
  DECLARE EXIT HANDLER FOR 1054 ${noteGap(tables, spec.source)}
  IF @@foreign_key_checks${sets ? ` AND (${moves.join(' OR ')})` : ''} THEN${next.map(block).join('')}
  END IF;
END`;
}
