import { outline, uncommented } from '../sql-outline.js';

/** A write that is the body of a common table expression. */
export interface InnerWrite {
  kind: 'insert' | 'update' | 'delete' | 'merge';
  /** Of its table, without quotes. */
  path: string;
  /** The table as the write names it, with its alias. */
  target: string;
  alias: string | undefined;
  /** Up to the WHERE of an update or delete, or the ON CONFLICT of an insert. */
  head: string;
  /** From there up to RETURNING. */
  clause: string;
  /** The list after RETURNING. */
  returned: string | undefined;
  /** Where the expression's name starts in the statement, and where its body starts and ends. */
  nameAt: number;
  from: number;
  to: number;
}

const NAME = /(?:"(?:[^"]|"")+"|[\p{L}_][\p{L}\d_$]*)/u.source;
const START = new RegExp(
  `^\\s*(insert(?=\\s+into)|update|delete(?=\\s+from)|merge)\\s+(?:(?:into|from|only)\\s+)*((${NAME}(?:\\.${NAME})*)(?:\\s+as\\s+(${NAME}))?)`,
  'iu',
);
const BEGINS_WITH = /^(?:\s|\/\*.*?\*\/)*with\s+(?:recursive\s+)?/is;

const unquoted = (name: string): string =>
  name.startsWith('"') ? name.slice(1, -1).replaceAll('""', '"') : name.toLowerCase();

/** The writes in the WITH clause of a statement. PostgreSQL allows them at the top level only. */
export function innerWrites(text: string): InnerWrite[] {
  const first =
    text.startsWith('WITH ') || text.startsWith('/*') ? BEGINS_WITH.exec(text)?.[0].length : undefined;
  if (first === undefined) return [];
  const shape = outline(text);
  const writes: InnerWrite[] = [];
  let nameAt = first;
  for (const { index, 0: all, 1: inside } of shape.matchAll(
    /\bas\s+(?:(?:not\s+)?materialized\s*)?\((\s*)\)/gi,
  )) {
    const to = index + all.length - 1;
    const from = to - inside!.length;
    const write = parse(uncommented(text.slice(from, to)));
    if (write) writes.push({ ...write, nameAt, from, to });
    nameAt =
      to + (/^\)(?:\s*(?:search|cycle)\b.*?\bset\b[^,]*)?\s*,/is.exec(shape.slice(to))?.[0].length ?? 0);
  }
  return writes;
}

function parse(body: string): Omit<InnerWrite, 'nameAt' | 'from' | 'to'> | undefined {
  const [, verb, target, path, alias] = START.exec(body) ?? [];
  if (!verb) return undefined;
  const kind = verb.toLowerCase() as InnerWrite['kind'];
  const shape = outline(body);
  const find = (pattern: RegExp): number | undefined => pattern.exec(shape)?.index;
  const returningAt = find(/\breturning\b/i);
  const clauseAt =
    find(kind === 'insert' ? /\son\s+conflict\b/i : /\swhere\b/i) ?? returningAt ?? body.length;
  return {
    kind,
    path: path!.match(new RegExp(NAME, 'gu'))!.map(unquoted).join('.'),
    target: target!,
    alias,
    head: body.slice(0, clauseAt),
    clause: body.slice(clauseAt, returningAt),
    returned: returningAt === undefined ? undefined : body.slice(returningAt + 'returning'.length),
  };
}
