import { enforce, suggest, wholeNumber } from '../../entry/checks.js';
import { AuditInputError } from '../../entry/errors.js';
import { addTo } from '../../entry/grouping.js';
import { excerpt } from '../../odata/syntax/wording.js';

/** The parameters of one request. One that is blank counts as absent, as a form sends it. */
export class Parameters {
  private readonly values = new Map<string, string[]>();

  /** An unknown name is refused, because ignoring a mistyped filter would answer with everything. */
  constructor(query: URLSearchParams, known: readonly string[]) {
    for (const [given, value] of query) {
      // OData 4.01 lets a client leave out the $, and use any case.
      const name = known.find(
        (each) => each === given || each === `$${given.replace(/^\$/, '').toLowerCase()}`,
      );
      if (name === undefined) {
        throw new AuditInputError(
          `The parameter ${excerpt(given)} is not supported here. ${fixFor(given, known)}`,
        );
      }
      if (value !== '') addTo(this.values, name, value);
    }
  }

  all(name: string): string[] | undefined {
    return this.values.get(name);
  }

  one(name: string): string | undefined {
    const [value, another] = this.all(name) ?? [];
    if (another !== undefined) throw new AuditInputError(`${name} is given more than once. Give it once.`);
    return value;
  }

  required(name: string): string {
    const value = this.one(name);
    if (value === undefined) throw new AuditInputError(`${name} is required.`);
    return value;
  }

  wholeNumber(name: string, min: number, max: number): number | undefined {
    const text = this.one(name);
    if (text === undefined) return undefined;
    const value = /^-?\d+(\.\d+)?$/.test(text) ? Number(text) : text;
    enforce(wholeNumber(min, max), value, name);
    return value as number;
  }

  flag(name: string): boolean {
    const text = this.one(name) ?? 'false';
    if (text !== 'true' && text !== 'false') throw new AuditInputError(`${name} must be true or false.`);
    return text === 'true';
  }

  toJSON(): Record<string, string | string[]> {
    return Object.fromEntries([...this.values].map(([name, all]) => [name, all.length > 1 ? all : all[0]!]));
  }

  /** The same query with changes. A link that is only a query holds behind any prefix or proxy. */
  link(changes: Record<string, string | undefined>): string {
    const kept = [...this.values].filter(([name]) => !(name in changes));
    const pairs = [...kept, ...Object.entries(changes)].flatMap(([name, values]) =>
      [values ?? []].flat().map((value) => `${name}=${encodeURIComponent(value)}`),
    );
    return `?${pairs.join('&')}`;
  }
}

function fixFor(given: string, known: readonly string[]): string {
  if (/^\$?skip$/i.test(given)) return 'Follow @odata.nextLink to get further pages.';
  return known.length ? suggest(given, known) : 'Leave it out.';
}
