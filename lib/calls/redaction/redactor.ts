import { REDACTED } from '../../entry/audit-entry.js';
import { wellFormed } from '../../entry/text.js';
import { NAME_END, type CallSecrets } from './call-secrets.js';
import { decoded, redactFreeText } from './free-text.js';

/** A shorter value would also match innocent text. */
const SHORTEST_ECHO = 6;
/** Most cookies are preferences, whose values are short and common words. */
const SHORTEST_COOKIE = 16;
const REMEMBERED = 200;
const DEEPEST = 32;
/** The members of `{ name, value }`, and of its kin such as `{ ParameterKey, ParameterValue }`. */
const LABEL = /(?:name|key)$/i;
const LABELLED = /values?$/i;

/**
 * Takes the secrets out of one call. It remembers each, because servers and clients quote them back
 * under no name at all: `Invalid API key: sk_123`.
 */
export class Redactor {
  private readonly seen = new Set<string>();

  constructor(private readonly secrets: CallSecrets) {}

  readonly hide = (secret: string): string => {
    if (this.seen.size >= REMEMBERED || secret.includes(REDACTED)) return REDACTED;
    const [, scheme, token = ''] = /^(\w+) +(\S+)\s*$/.exec(secret) ?? [];
    const login = scheme?.toLowerCase() === 'basic' ? Buffer.from(token, 'base64').toString() : '';
    const forms = [secret.trim(), decoded(secret), token, ...credentials(login)];
    for (const form of forms.filter(({ length }) => length >= SHORTEST_ECHO)) {
      this.seen.add(form).add(new URLSearchParams({ form }).toString().slice('form='.length));
    }
    return REDACTED;
  };

  text(text: string): string {
    return this.withoutEchoes(redactFreeText(text, this.secrets, this.hide));
  }

  /** A fragment is dropped: it is never sent, and OAuth puts tokens there. */
  url(given: string): string {
    // A password with a bare `/`, `?` or `#` makes the URL invalid, and would pass for its path.
    const isBroken = given.includes('@') && !URL.canParse(given);
    const url = isBroken ? given.replace(/(?<=^[a-z]+:\/\/).*(?=@)/is, this.hide) : given;
    const [, address = '', query] = /^([^?#]*)(?:\?([^#]*))?/.exec(url)!;
    const path = address
      .replace(/(?<=^(?:[a-z][a-z\d+.-]*:)?\/\/)[^/]*(?=@)/i, (login) => {
        credentials(login).forEach(this.hide);
        return REDACTED;
      })
      .split('/')
      .map((segment, index, all) => this.segment(segment, all[index - 1] ?? ''))
      .join('/');
    return this.withoutEchoes(query === undefined ? path : `${path}?${this.query(query)}`);
  }

  header(name: string, value: string): string {
    if (/cookie$/i.test(name)) {
      const values = value.split(/[;,]/, REMEMBERED).map((pair) => pair.slice(pair.indexOf('=') + 1));
      values.filter(({ length }) => length >= SHORTEST_COOKIE).forEach(this.hide);
      return REDACTED;
    }
    return this.parameter(name, value);
  }

  /** A form's field or a header. */
  parameter(name: string, value: string): string {
    return this.secrets.parameter(name) ? this.hide(value) : this.text(value);
  }

  /** A copy of parsed JSON. */
  json(value: unknown, owner = '', depth = 0): unknown {
    if (typeof value === 'string') return this.text(value);
    if (typeof value !== 'object' || value === null) return value;
    if (depth >= DEEPEST) return REDACTED;
    if (Array.isArray(value)) {
      // Headers and parameters also come as a list of pairs.
      return value.map((item: unknown) =>
        Array.isArray(item) && item.length === 2 && this.namesSecret(item[0])
          ? [this.text(item[0]), this.hideAll(item[1], depth + 1)]
          : this.json(item, owner, depth + 1),
      );
    }
    // Elsewhere `code` is an error's or a country's.
    const isGrant = ['grant_type', 'client_id', 'client_secret'].some((name) => name in value);
    const isSecret = isGrant ? this.secrets.parameter : this.secrets.field;
    const isLabelled = Object.entries(value).some(
      ([member, item]) => LABEL.test(member) && this.namesSecret(item),
    );
    const members = Object.entries(value).map(([member, item]: [string, unknown]) => {
      const hidden =
        isSecret(member) ||
        this.secrets.field(`${owner.slice(-NAME_END)}.${member}`) ||
        (isLabelled && LABELLED.test(member));
      const safe = hidden ? this.hideAll(item, depth, member) : this.json(item, member, depth + 1);
      return [this.withoutEchoes(member), safe];
    });
    return Object.fromEntries(members);
  }

  private namesSecret(label: unknown): label is string {
    return typeof label === 'string' && this.secrets.field(label);
  }

  /** A hidden list or object is still walked, to remember the secrets in it. */
  private hideAll(value: unknown, depth: number, owner = ''): string {
    for (const item of Array.isArray(value) ? (value as unknown[]) : [value]) {
      if (typeof item === 'string' || typeof item === 'number') this.hide(String(item));
      else this.json(item, owner, depth + 1);
    }
    return REDACTED;
  }

  private segment(segment: string, before: string): string {
    // `/reset-token/4f9a1c07e2` holds a secret; `/token/refresh` does not.
    if (segment.length >= 8 && /\d/.test(segment) && /^[\w-]+$/.test(before) && this.secrets.field(before)) {
      return this.hide(segment);
    }
    return /[;(=]|eyJ/.test(segment) ? this.encodedText(segment) : segment;
  }

  private query(query: string): string {
    const pairs = query.split('&').map((pair) => {
      const start = pair.indexOf('=') + 1;
      const [name, value] = [pair.slice(0, start), pair.slice(start)];
      const isSecret = value !== '' && this.secrets.parameter(decoded(name.slice(0, -1)));
      return name + (isSecret ? this.hide(value) : this.encodedText(value));
    });
    return pairs.join('&');
  }

  /** It may hold a URL, a filter or JSON with a secret of its own. Without one it stays as it was sent. */
  private encodedText(text: string): string {
    const plain = decoded(text);
    const safe = this.text(plain);
    return safe === plain ? text : encodeURI(wellFormed(safe)).replace(/[&#?/+]/g, encodeURIComponent);
  }

  private withoutEchoes(text: string): string {
    if (!this.seen.size || text.length < SHORTEST_ECHO) return text;
    let result = text;
    const echoed = [...this.seen].filter((secret) => text.includes(secret) && !REDACTED.includes(secret));
    for (const secret of echoed.sort((a, b) => b.length - a.length))
      result = result.replaceAll(secret, REDACTED);
    return result;
  }
}

/** The secret in `user:password`. With no password, the name is an API key. */
function credentials(login: string): string[] {
  const [user = '', ...rest] = login.split(':');
  return [rest.join(':') || user];
}
