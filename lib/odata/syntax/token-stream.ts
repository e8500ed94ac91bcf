import { matchAt, scanLiteral } from './literals.js';
import type { Fail } from './syntax-error.js';
import type { LiteralNode } from './tree.js';
import { NAME } from './vocabulary.js';
import { excerpt } from './wording.js';

export type Token = { readonly text: string; readonly position: number } & (
  { readonly type: 'name' | 'symbol' | 'end' } | { readonly type: 'literal'; readonly node: LiteralNode }
);

const SPACE = /[ \t\r\n]*/y;
const WORD = new RegExp(`@${NAME}(?:#${NAME})?|[$]?${NAME}`, 'uy');
const JSON_STRING = /"(?:[^"\\]|\\.)*"/sy;
const FOREIGN_OPERATOR = /[=!<>&|]+|[+*%]/y;
const ODATA_SPELLING = new Map(
  Object.entries({
    '=': 'eq',
    '==': 'eq',
    '===': 'eq',
    '!=': 'ne',
    '!==': 'ne',
    '<>': 'ne',
    '>': 'gt',
    '>=': 'ge',
    '<': 'lt',
    '<=': 'le',
    '&&': 'and',
    '||': 'or',
    '!': 'not',
    '+': 'add',
    '*': 'mul',
    '%': 'mod',
  }),
);

/** Cuts a text into tokens on demand, so that the error reported is the first one in the text. */
export class TokenStream {
  private offset = 0;
  private ahead: Token | undefined;
  private last: Token | undefined;
  /** How many arrays and objects are open. Only there may a string have double quotes. */
  private jsonDepth = 0;

  constructor(
    private readonly text: string,
    private readonly fail: Fail,
  ) {}

  peek(): Token {
    return (this.ahead ??= this.scan());
  }

  take(): Token {
    this.last = this.peek();
    this.ahead = undefined;
    return this.last;
  }

  /** The next token in lower case if it is a name or symbol, since keywords are read in any case. */
  peekWord(): string {
    const token = this.peek();
    return token.type === 'literal' ? '' : token.text.toLowerCase();
  }

  /** Takes the next token if it is this keyword or symbol. */
  accept(word: string): Token | undefined {
    return this.peekWord() === word ? this.take() : undefined;
  }

  /** Takes an `=` directly after the last token. It is no token, since anywhere else it is a mistake. */
  acceptEquals(): boolean {
    if (this.ahead || this.text[this.offset] !== '=') return false;
    this.offset++;
    return true;
  }

  /** Refuses the next token, saying what should have been there. */
  expected(what: string, advice = ''): never {
    const token = this.peek();
    const after = this.last ? ` after ${excerpt(this.last.text)}` : '';
    const found = token.type === 'end' ? 'the text ends' : `found ${excerpt(token.text)}`;
    return this.fail(token.position, `Expected ${what}${after}, but ${found}. ${advice}`.trimEnd());
  }

  private scan(): Token {
    const position = this.offset + matchAt(SPACE, this.text, this.offset)!.length;
    const token = this.scanAt(position);
    this.offset = position + token.text.length;
    return token;
  }

  private scanAt(position: number): Token {
    const { text } = this;
    if (position === text.length) return { type: 'end', text: '', position };

    // After a slash every word is a name, `null` and `true` included.
    const literal = this.last?.text === '/' ? undefined : scanLiteral(text, position, this.fail);
    if (literal) {
      return { type: 'literal', node: literal.node, text: text.slice(position, literal.end), position };
    }
    const word = matchAt(WORD, text, position);
    if (word) return { type: 'name', text: word, position };

    const character = String.fromCodePoint(text.codePointAt(position)!);
    if (character === '"' && this.jsonDepth > 0) return this.jsonString(position);
    if ('[{'.includes(character)) this.jsonDepth++;
    if (']}'.includes(character)) this.jsonDepth--;
    if ('(),/:-[]{}'.includes(character)) return { type: 'symbol', text: character, position };
    return this.refuse(character, position);
  }

  private jsonString(position: number): Token {
    const text =
      matchAt(JSON_STRING, this.text, position) ??
      this.fail(position, 'This string is never closed. End it with ".');
    try {
      const value = JSON.parse(text) as string;
      return { type: 'literal', text, position, node: { kind: 'literal', type: 'string', value, position } };
    } catch {
      return this.fail(
        position,
        `${excerpt(text)} is not a JSON string. Escape backslashes and control characters.`,
      );
    }
  }

  private refuse(character: string, position: number): never {
    if ('"‘’“”`'.includes(character)) {
      this.fail(position, `A string cannot start with ${character}. Use plain single quotes: 'text'.`);
    }
    if (/^%[\da-f]{2}/i.test(this.text.slice(position, position + 3))) {
      this.fail(position, 'The text is still URL-encoded. Decode it first.');
    }
    const operator = matchAt(FOREIGN_OPERATOR, this.text, position) ?? '';
    const spelling = ODATA_SPELLING.get(operator);
    if (spelling) this.fail(position, `"${operator}" is not an OData operator. Write "${spelling}".`);

    const code = character.codePointAt(0)!.toString(16).toUpperCase().padStart(4, '0');
    return this.fail(
      position,
      `The character ${excerpt(character)} (U+${code}) cannot stand here. Remove it, or put it in a string.`,
    );
  }
}
