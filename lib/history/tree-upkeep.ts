import type { EntityMetadata } from 'typeorm';
import type { ColumnMetadata } from '../capture/plan/column-kind.js';
import { quotedPath, type Row, type TablePlan } from '../capture/plan/table-plan.js';
import type { Cell, Connection } from '../storage/dialect.js';
import { raw, sql } from '../storage/sql.js';

/** The columns from which, and in which, TypeORM works out a node's place in its tree. */
export function treeColumns(metadata: EntityMetadata): { parent: ColumnMetadata[]; own: ColumnMetadata[] } {
  const { treeType, treeParentRelation, materializedPathColumn } = metadata;
  const own = [materializedPathColumn, metadata.nestedSetLeftColumn, metadata.nestedSetRightColumn];
  return {
    parent: treeType ? (treeParentRelation?.joinColumns ?? []) : [],
    own: own.filter((column) => column !== undefined),
  };
}

/**
 * Brings a closure table, materialized paths or a nested set in line with the parent that a row has been
 * given. TypeORM does that only in `save()`, and its tree repositories read nothing else.
 */
export class TreeUpkeep {
  constructor(
    private readonly connection: Connection,
    private readonly table: TablePlan,
    private readonly metadata: EntityMetadata,
    private readonly row: Row,
  ) {}

  /** Whether the row is, or is an ancestor of, the node that these SQL values for the parent columns name. */
  async isAbove(parent: readonly string[]): Promise<boolean> {
    const links = treeColumns(this.metadata).parent;
    const keys = links.map((column) => this.table.keyColumn(column.referencedColumn!));
    const list = links.map((column, at) => keys[at]!.read(this.name(column))).join(', ');
    for (const seen = new Set<string>(); ;) {
      const where = keys.map(({ name }, at) => `${name} = ${parent[at]}`).join(' AND ');
      if (seen.has(where)) return false;
      seen.add(where);
      const isSelf = `CASE WHEN ${this.isSelf()} THEN 1 ELSE 0 END`;
      const node = await this.first(`SELECT ${isSelf}, ${list} FROM ${this.table.path} WHERE ${where}`, true);
      if (!node || Number(node[0])) return node !== undefined;
      parent = keys.map((key, at) => key.literal(node[at + 1]!));
    }
  }

  async place(isNew: boolean): Promise<void> {
    const { treeType } = this.metadata;
    if (treeType === 'closure-table') return this.inClosureTable();
    if (treeType === 'materialized-path') return this.inPaths();
    if (treeType === 'nested-set') return this.inNestedSet(isNew);
  }

  private async inClosureTable(): Promise<void> {
    const junction = this.metadata.closureJunctionTable;
    const { ancestorColumns, descendantColumns } = junction;
    const closure = quotedPath(junction, this.table.dialect);
    const list = (columns: ColumnMetadata[], alias = ''): string =>
      columns.map((column) => alias + this.name(column)).join(', ');
    const [above, below] = [list(ancestorColumns), list(descendantColumns)];
    const keys = ancestorColumns.map((column) => column.referencedColumn!);
    const self = keys.map((column) => this.keyLiteral(column)).join(', ');
    const isDescendant = (of: string): string => `(${list(descendantColumns, 'c.')}) = (${of})`;
    const subtree = `${closure} c WHERE (${list(ancestorColumns, 'c.')}) = (${self})`;

    if (!(await this.first(`SELECT 1 FROM ${subtree} AND ${isDescendant(self)}`)))
      await this.run(`INSERT INTO ${closure} (${above}, ${below}) VALUES (${self}, ${self})`);
    // MySQL reads the table that it deletes from only through a derived table that it cannot merge.
    const members = `SELECT * FROM (SELECT DISTINCT ${below} FROM ${subtree}) s`;
    await this.run(
      `DELETE FROM ${closure} WHERE (${below}) IN (${members}) AND (${above}) NOT IN (${members})`,
    );
    await this.run(`
      INSERT INTO ${closure} (${above}, ${below})
      SELECT ${list(ancestorColumns, 'c.')}, ${list(descendantColumns, 's.')}
      FROM (${members}) s, ${closure} c, ${this.withParent()} AND ${isDescendant(list(keys, 'p.'))}`);
  }

  private async inPaths(): Promise<void> {
    const { table, metadata } = this;
    const { dialect } = table;
    const path = this.name(metadata.materializedPathColumn!);
    const ids = treeColumns(metadata).parent.map((column) => table.keyColumn(column.referencedColumn!));
    const [stored, ...cells] = await this.ofSelf([path, ...ids.map((column) => column.read())].join(', '));
    const old = String(stored ?? '');
    const parent = String((await this.ofParent(`p.${path}`))?.[0] ?? '');
    const id = ids.map((column, at) => String(column.entityValue(column.decode(cells[at]!)))).join('_');
    const start = dialect.literal(`${parent}${id}.`);
    const { length } = Array.from(old);
    const rest = `SUBSTR(${path}, ${length + 1})`;
    const value = dialect.searchFunctions(dialect).concat(raw(start), raw(rest)).render(String);
    const where = old ? `SUBSTR(${path}, 1, ${length}) = ${dialect.literal(old)}` : this.isSelf();
    await this.run(`UPDATE ${table.path} SET ${path} = ${old ? value : start} WHERE ${where}`);
  }

  /** The row becomes its parent's last child. One with no parent goes after all others. */
  private async inNestedSet(isNew: boolean): Promise<void> {
    const { path } = this.table;
    const left = this.name(this.metadata.nestedSetLeftColumn!);
    const right = this.name(this.metadata.nestedSetRightColumn!);
    const others = isNew ? `NOT (${this.isSelf()})` : '1 = 1';
    const [edge] =
      (await this.ofParent(`p.${right}`)) ??
      (await this.first(`SELECT COALESCE(MAX(${right}), 0) + 1 FROM ${path} WHERE ${others}`))!;
    const to = Number(edge);
    const renumber = (cases: (bound: string) => string, from: number): Promise<number> => {
      const set = [left, right].map((bound) => `${bound} = ${bound} + CASE ${cases(bound)} ELSE 0 END`);
      return this.run(`UPDATE ${path} SET ${set.join(', ')} WHERE ${right} >= ${from}`);
    };
    if (isNew) {
      await renumber((bound) => `WHEN ${bound} >= ${to} THEN 2`, to);
      await this.run(`UPDATE ${path} SET ${left} = ${to}, ${right} = ${to + 1} WHERE ${this.isSelf()}`);
      return;
    }
    const [first, last] = (await this.ofSelf(`${left}, ${right}`)).map(Number) as [number, number];
    // The bounds were wrong before, as after an update() of the parent column.
    if (to >= first && to <= last) return;
    const width = last - first + 1;
    // The subtree swaps places with what lies between it and its target.
    const [shift, from, through, aside] =
      to > last ? [to - last - 1, last + 1, to - 1, -width] : [to - first, to, first - 1, width];
    await renumber(
      (bound) =>
        `WHEN ${bound} BETWEEN ${first} AND ${last} THEN ${shift} WHEN ${bound} BETWEEN ${from} AND ${through} THEN ${aside}`,
      Math.min(first, to),
    );
  }

  private name({ databaseName }: ColumnMetadata): string {
    return this.table.dialect.quote(databaseName);
  }

  private keyLiteral({ databaseName }: ColumnMetadata): string {
    const at = this.table.position(databaseName);
    return this.table.columns[at]!.literal(this.row[at]!);
  }

  private isSelf(alias = ''): string {
    const equality = (key: ColumnMetadata): string => `${alias}${this.name(key)} = ${this.keyLiteral(key)}`;
    return this.metadata.primaryColumns.map(equality).join(' AND ');
  }

  /** The tables and the condition that make `n` the row and `p` its parent. */
  private withParent(): string {
    const joins = treeColumns(this.metadata).parent.map(
      (column) => `p.${this.name(column.referencedColumn!)} = n.${this.name(column)}`,
    );
    return `${this.table.path} n, ${this.table.path} p WHERE ${this.isSelf('n.')} AND ${joins.join(' AND ')}`;
  }

  private ofParent(list: string): Promise<Cell[] | undefined> {
    return this.first(`SELECT ${list} FROM ${this.withParent()}`, true);
  }

  private async ofSelf(list: string): Promise<Cell[]> {
    return (await this.first(`SELECT ${list} FROM ${this.table.path} WHERE ${this.isSelf()}`, true))!;
  }

  private async first(text: string, lock = false): Promise<Cell[] | undefined> {
    const suffix = lock ? this.table.dialect.forUpdate(false) : raw('');
    return (await this.connection.rows(sql`${raw(text)} ${suffix}`))[0];
  }

  private run(text: string): Promise<number> {
    return this.connection.run(raw(text));
  }
}
