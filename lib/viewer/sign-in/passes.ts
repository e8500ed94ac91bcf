import { randomBytes } from 'node:crypto';
import { isRecord, shape, wholeNumber, type Check } from '../../entry/checks.js';
import { parseValues } from '../../entry/entry-row.js';
import { AuditSetupError } from '../../entry/errors.js';
import type { Keyring } from '../../entry/keyring.js';
import { sha256 } from '../../entry/sha256.js';
import type { Database } from '../../storage/database.js';
import { PassTable, type StoredPass } from '../../storage/tables/pass-table.js';
import type { Reader } from './reader.js';

/** The `links` option. */
export interface AuditViewerLinkOptions {
  /** The viewer's address as browsers see it. By default a link is a path, with the global prefix. */
  url?: string;
  /** How long a link can be opened. Defaults to one minute. */
  linkMs?: number;
  /** How long the browser stays signed in. Defaults to one hour. */
  sessionMs?: number;
}

const DAY_MS = 86_400_000;

const address: Check = (url, name) =>
  typeof url === 'string' && /^(https?:\/\/[^\s/?#@]+)?\/[^\s/?#][^\s?#]*$/.test(url)
    ? undefined
    : `${name} must be the viewer's URL or path, such as "https://shop.example.com/audit", with no query.`;

const LINK_OPTIONS_CHECK = shape({
  url: address,
  linkMs: wholeNumber(1, DAY_MS),
  sessionMs: wholeNumber(1, 7 * DAY_MS),
});

export const LINKS_CHECK: Check = (value, name) =>
  value === true ? undefined : LINK_OPTIONS_CHECK(value, name);

/** Absent while the module has no trail of its own. */
export interface PassParts {
  database?: Database;
  keyring?: Keyring;
}

type Use = 'link' | 'session';

const TOKEN = /^[\w-]{43}\.([\w-]{1,3000})$/;

/**
 * The links and sessions of one viewer. A token is random bytes and what it grants. It counts only
 * while the database has its digest, which is how all instances agree with no secret between them.
 */
export class Passes {
  readonly url: string | undefined;
  readonly lastsMs: Record<Use, number>;
  private readonly tables = new WeakMap<Database, PassTable>();

  constructor(
    private readonly parts: PassParts,
    readonly path: string,
    options: AuditViewerLinkOptions | true = true,
  ) {
    const {
      url,
      linkMs = 60_000,
      sessionMs = 3_600_000,
    } = isRecord(options) ? (options as AuditViewerLinkOptions) : {};
    this.url = url;
    this.lastsMs = { link: linkMs, session: sessionMs };
  }

  /** The trail may be attached later than this is made, or be another for each request. */
  private get table(): PassTable | undefined {
    const { database } = this.parts;
    if (database && !this.tables.has(database)) this.tables.set(database, new PassTable(database));
    return database && this.tables.get(database);
  }

  async link(reader: Reader): Promise<string> {
    if (!this.table) {
      throw new AuditSetupError(
        'A link to the viewer is kept in the trail of the module\'s own data source, and there is none: it has "enabled: false", is not open, or is chosen for each request. Use basicAuth, or in a test override AuditViewerLinks.',
      );
    }
    const { token, stored } = this.issue('link', reader);
    await this.table.add(stored);
    return token;
  }

  /** The token of a new session; undefined if the link is used, has expired, or never was one. */
  async redeem(link: string): Promise<string | undefined> {
    const found = this.open('link', link);
    if (!found) return undefined;
    const { token, stored } = this.issue('session', found.reader);
    return (await this.table!.exchange(found.digest, stored)) ? token : undefined;
  }

  async readerOf(session: string): Promise<Reader | undefined> {
    const found = this.open('session', session);
    return found && (await this.table!.has(found.digest)) ? found.reader : undefined;
  }

  async revoke(userId: string): Promise<number> {
    return (await this.table?.revoke(this.holder(userId))) ?? 0;
  }

  private holder(userId: string): string {
    return sha256(`${this.path}\n${userId}`);
  }

  private issue(use: Use, reader: Reader): { token: string; stored: StoredPass } {
    const grant = Buffer.from(JSON.stringify({ reader, keyId: this.parts.keyring!.writeKeyId }));
    const token = `${randomBytes(32).toString('base64url')}.${grant.toString('base64url')}`;
    const { digest } = this.open(use, token)!;
    return { token, stored: { digest, holder: this.holder(reader.userId), lastsMs: this.lastsMs[use] } };
  }

  /** What a token claims, which is true only if the digest is stored. With keys, nobody else can compute one. */
  private open(use: Use, token: string): { reader: Reader; digest: string } | undefined {
    const { keyring } = this.parts;
    const [, grant = ''] = TOKEN.exec(token) ?? [];
    const { reader, keyId } = parseValues(Buffer.from(grant, 'base64url').toString() || null) ?? {};
    if (!keyring || !isRecord(reader) || typeof reader.userId !== 'string') return undefined;
    const hasher = typeof keyId === 'string' ? keyring.hasher(keyId) : !keyring.writeKeyId && sha256;
    if (!hasher) return undefined;
    return {
      reader: reader as unknown as Reader,
      digest: hasher(`audit-chain/viewer-${use}\n${this.path}\n${token}`),
    };
  }
}
