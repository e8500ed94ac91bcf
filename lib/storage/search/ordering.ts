import type { OrderByItem } from '../../odata/syntax/tree.js';
import type { Cell } from '../dialect.js';
import type { SqlFunctions } from '../sql-functions.js';
import { idLiteral, join, raw, sql, type Sql } from '../sql.js';
import { combine } from '../tables/conditions.js';
import { ExpressionCompiler } from './expression-compiler.js';
import { asFlag, asNumber, asText, describe } from './operand.js';

/** A row's place in an ordering: its value for each key. */
export type Position = (string | null)[];

export interface SortKey {
  type: 'whole' | 'double' | 'text' | 'time';
  sql: Sql;
  descending: boolean;
  nullable: boolean;
}

/** MySQL sorts by the first 1,024 bytes only. All three get the same, so that pages stay in step. */
const SORTED_LENGTH = 250;
const MAX_ITEMS = 8;

export function idKey(descending: boolean): SortKey {
  return { type: 'whole', sql: raw('e.id'), descending, nullable: false };
}

export function timeKey(descending: boolean): SortKey {
  return { type: 'time', sql: raw('e.created_at'), descending, nullable: false };
}

export function sortKeys(fn: SqlFunctions, items: readonly OrderByItem[]): SortKey[] {
  const compiler = new ExpressionCompiler(fn, '$orderby');
  return items.flatMap(({ expression, direction }, index): SortKey[] => {
    const refuse = compiler.refuser(expression);
    if (index >= MAX_ITEMS) refuse(`It has more than ${MAX_ITEMS} keys. Remove some.`);
    if (expression.kind !== 'path') refuse('Only fields can be sorted by on the audit trail. Name a field.');
    const operand = compiler.operand(expression);
    const descending = direction === 'desc';
    const key = (type: SortKey['type'], value: Sql): SortKey => ({
      type,
      sql: value,
      descending,
      nullable: true,
    });
    const start = (): Sql => sql`SUBSTR(${asText(fn, operand)!}, 1, ${raw(String(SORTED_LENGTH))})`;
    switch (operand.type) {
      case 'time':
        return [timeKey(descending)];
      case 'number':
        return [operand.sql.texts[0] === 'e.id' ? idKey(descending) : key('whole', operand.sql)];
      case 'boolean':
        return [key('whole', asFlag(operand)!)];
      case 'text':
        return [key('text', operand.isShort ? operand.sql : start())];
      case 'json':
        return [key('double', asNumber(fn, operand)!), key('text', start()), key('whole', asFlag(operand)!)];
      default:
        return refuse(`Sorting by ${describe(operand)} is not supported. Name a value inside it.`);
    }
  });
}

/** An order in which no two entries tie, with the SQL for keyset paging through it. */
export class Ordering {
  constructor(
    private readonly fn: SqlFunctions,
    readonly keys: readonly SortKey[],
  ) {}

  get isById(): boolean {
    return this.keys.length === 1;
  }

  get clause(): Sql {
    return join(
      this.keys.map((key) =>
        key.nullable
          ? this.fn.nullsLowest(this.compared(key, key.sql), key.descending)
          : sql`${key.sql} ${raw(key.descending ? 'DESC' : 'ASC')}`,
      ),
    );
  }

  /** The select list whose cells `position` takes. */
  get columns(): Sql {
    const { fn } = this;
    return join(
      this.keys.map((key, index) => {
        const value = key.type === 'time' ? raw(fn.dialect.readTime('e.created_at')) : key.sql;
        return sql`${key.type === 'double' ? fn.readNumber(value) : value} AS ${raw(`sort_${index}`)}`;
      }),
    );
  }

  position(cells: readonly Cell[]): Position {
    return cells.slice(-this.keys.length).map((cell) => (cell === null ? null : String(cell)));
  }

  /** The rows that come after a position. Each key is bounded on its own, so that an index can start there. */
  after(position: Position, from = 0): Sql {
    const key = this.keys[from]!;
    const value = position[from] ?? null;
    const isLast = from === this.keys.length - 1;
    const isNull = sql`(${key.sql}) IS NULL`;
    if (value === null) {
      const tied = combine('AND', [isNull, this.after(position, from + 1)]);
      return key.descending ? tied : combine('OR', [sql`(${key.sql}) IS NOT NULL`, tied]);
    }
    const test = (sign: string): Sql =>
      sql`${this.compared(key, key.sql)} ${raw(sign)} ${this.compared(key, this.constant(key, value))}`;
    const sign = key.descending ? '<' : '>';
    const beyond = isLast
      ? test(sign)
      : combine('AND', [test(`${sign}=`), combine('OR', [test(sign), this.after(position, from + 1)])]);
    return key.nullable && key.descending ? combine('OR', [beyond, isNull]) : beyond;
  }

  private compared(key: SortKey, value: Sql): Sql {
    return key.type === 'text' ? this.fn.exact(value) : value;
  }

  private constant({ type }: SortKey, value: string): Sql {
    if (type === 'whole') return idLiteral(value);
    if (type === 'double') return this.fn.double(sql`${Number(value)}`);
    return type === 'time' ? sql`${this.fn.dialect.time(value)}` : this.fn.text(value);
  }
}
