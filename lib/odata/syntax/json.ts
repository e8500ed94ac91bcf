import type { Fail } from './syntax-error.js';
import type { Token, TokenStream } from './token-stream.js';
import type { ArrayNode, Expression, ObjectNode } from './tree.js';

/** Reads the rest of an array or object whose opening bracket has been taken. `value` reads any expression. */
export function parseJson(
  tokens: TokenStream,
  open: Token,
  value: () => Expression,
  fail: Fail,
): ArrayNode | ObjectNode {
  const { position } = open;
  const list = <T>(close: string, item: () => T): T[] => {
    if (tokens.accept(close)) return [];
    const items = [item()];
    while (tokens.accept(',')) items.push(item());
    if (tokens.peek().type === 'end') fail(position, `This bracket is never closed. Add "${close}".`);
    if (!tokens.accept(close)) tokens.expected(`a comma or "${close}"`);
    return items;
  };
  if (open.text === '[') return { kind: 'array', items: list(']', value), position };
  const members = list('}', () => {
    if (!tokens.peek().text.startsWith('"')) tokens.expected('a name in double quotes');
    const name = JSON.parse(tokens.take().text) as string;
    if (!tokens.accept(':')) tokens.expected('":"');
    return { name, value: value() };
  });
  return { kind: 'object', members, position };
}
