/** A table that the text of a statement writes to. */
export interface WriteTarget {
  /** Without its schema or quotes, in lower case. */
  name: string;
  operation: 'create' | 'update' | 'delete';
}

const TOKEN =
  /\bE'(?:[^'\\]|\\.|'')*'|'[^']*'|--[^\n]*|\/\*.*?\*\/|(\$(?:[a-z_]\w*)?\$).*?\1|"(?:[^"]|"")*"|`(?:[^`]|``)*`|[\p{L}\d_$]+|[;,.()]/gisu;
const MODIFIERS =
  /^(?:or|replace|rollback|abort|fail|ignore|low_priority|high_priority|delayed|quick|into|only|table)$/;
const STATEMENTS = /^(?:insert|replace|update|delete|merge|truncate|with)$/;

function unquoted(token: string): string {
  const quote = token[0]!;
  return quote === '"' || quote === '`' ? token.slice(1, -1).replaceAll(quote + quote, quote) : token;
}

/** The tables that start at a token, and with `isList` those that commas and joins add before the clause ends. */
function tablesAt(tokens: readonly string[], start: number, isList = false): string[] {
  let at = start;
  while (MODIFIERS.test(tokens[at] ?? '')) at++;
  while (tokens[at + 1] === '.') at += 2;
  const names = [unquoted(tokens[at] ?? ' ')];
  for (let depth = 0; isList && depth >= 0 && ++at < tokens.length;) {
    const token = tokens[at]!;
    if (token === '(' || token === ')') depth += token === '(' ? 1 : -1;
    else if (depth > 0) continue;
    else if (/^(?:set|where|using|returning|order)$/.test(token)) break;
    else if (token === ',' || token === 'join') names.push(...tablesAt(tokens, at + 1));
  }
  return names;
}

function targetsOf(tokens: readonly string[]): WriteTarget[] {
  const found: WriteTarget[] = [];
  let last: string[] = [];
  const add = (names: string[], ...operations: WriteTarget['operation'][]): void => {
    for (const name of (last = names)) for (const operation of operations) found.push({ name, operation });
  };
  tokens.forEach((token, at) => {
    const [before = '(', after] = [tokens[at - 1], tokens[at + 1]];
    // The action of a MERGE or of an upsert is on the table that the statement has named.
    if (/^(?:then|do|key)$/.test(before) && tokens[at - 2] !== 'no') {
      if (token === 'update' || token === 'delete') add(last, token);
      else if (token === 'insert') add(last, 'create');
    } else if (before !== '(' && before !== ')') return;
    else if (token === 'merge') add(tablesAt(tokens, at + 1));
    else if (token === 'truncate' && at === 0) add(tablesAt(tokens, at + 1, true), 'delete');
    else if (token === 'update') add(tablesAt(tokens, at + 1, true), 'update');
    else if (token === 'delete') add(tablesAt(tokens, tokens.indexOf('from', at) + 1, true), 'delete');
    else if ((token === 'insert' || token === 'replace') && after !== '(') {
      const replaces = token === 'replace' || tokens[at + 2] === 'replace';
      add(tablesAt(tokens, at + 1), 'create', ...(replaces ? (['update', 'delete'] as const) : []));
    }
  });
  return found;
}

/** What SQL says that it writes. It cannot tell what a function, a view or a trigger goes on to do. */
export function writeTargets(text: string): WriteTarget[] {
  const statements: string[][] = [[]];
  for (const [token] of text.toLowerCase().matchAll(TOKEN)) {
    if (token === ';') statements.push([]);
    else if (!/^(?:e?'|--|\/\*|\$\w*\$)/.test(token)) statements.at(-1)!.push(token);
  }
  return statements
    .filter((tokens) => STATEMENTS.test(tokens.find((token) => token !== '(') ?? ''))
    .flatMap(targetsOf);
}
