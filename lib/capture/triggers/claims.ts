import { createCipheriv, createDecipheriv } from 'node:crypto';
import { ACTOR_FIELDS, ORIGIN_FIELDS } from '../../entry/audit-entry.js';
import { canonicalJson } from '../../entry/canonical-json.js';
import { isRecord } from '../../entry/checks.js';
import { randomHex } from '../../entry/digest.js';
import { parseValues } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import { sha256 } from '../../entry/sha256.js';
import type { Recorder, Stamp } from '../../recording/pipeline/recorder.js';
import type { InboxRow } from '../../storage/tables/inbox-table.js';
import type { Carrier, SealClaim } from './trigger-dialect.js';

/** What the application says about one of its statements. */
export interface Claim {
  stamp: Stamp;
  /** The changes that get no entry from the inbox: all, or those of the tables that the application records itself. */
  skip?: true | string[] | undefined;
  /** A custom logger or the like made the statement, so it is not shaped again. */
  shaping?: boolean | undefined;
  /** Behind a pooler, where a token cannot name its session: when it ends, in the database's milliseconds. */
  until?: number;
  /** Tells statements apart where their times do not. */
  statement?: number;
}

const TAG_BYTES = 16;
const NONCE_BYTES = 12;
const TEXTS = [...ACTOR_FIELDS, ...ORIGIN_FIELDS, 'transactionId', 'batchId'] as const;
const NOBODY = { ...Object.fromEntries(TEXTS.map((name) => [name, null])), context: null } as Stamp;

/**
 * Writes and reads tokens: `<tag>.<key>.<claim>`. With keys the claim is encrypted, as it shows in the
 * server's logs, and bound to where it was sent, so that a copy is of no use to another session.
 */
export class Claims {
  private readonly keys = new Map<string, Buffer | undefined>();
  private readonly writeKey: string;

  constructor(
    private readonly keyring: Keyring,
    private readonly recorder: Pick<Recorder, 'isSecret' | 'limits'>,
  ) {
    this.writeKey = Buffer.from(keyring.writeKeyId ?? '').toString('base64url');
  }

  /** With the context redacted and limited as an entry's would be. */
  text({ stamp, skip, shaping }: Claim): string {
    const { isSecret, limits } = this.recorder;
    let members = '';
    for (const name in stamp) {
      const value = stamp[name as keyof Stamp];
      if (value === null || value === undefined) continue;
      members += `${members && ','}"${name}":${canonicalJson(value, { isSecret, depth: limits.depth, length: limits.contextBytes })}`;
    }
    return `{"stamp":{${members}}${skip ? `,"skip":${JSON.stringify(skip)}` : ''}${shaping ? ',"shaping":true' : ''}}`;
  }

  sealer(tag: string, text: string): SealClaim {
    return (binding, more) => {
      const claim = more ? `${text.slice(0, -1)},${JSON.stringify(more).slice(1)}` : text;
      if (!this.writeKey) return `${tag}..${Buffer.from(claim).toString('base64url')}`;
      const nonce = Buffer.from(randomHex().slice(0, 2 * NONCE_BYTES), 'hex');
      const cipher = createCipheriv('aes-256-gcm', this.key(this.writeKey)!, nonce).setAAD(
        Buffer.from(binding),
      );
      const sealed = Buffer.concat([nonce, cipher.update(claim), cipher.final(), cipher.getAuthTag()]);
      return `${tag}.${this.writeKey}.${sealed.toString('base64url')}`;
    };
  }

  /** Undefined unless the application made the token, for this very row. */
  open(row: InboxRow, carrier: Pick<Carrier, 'binding'>): Claim | undefined {
    const [, keyName = '', payload = ''] = row.context!.split('.');
    const bytes = Buffer.from(payload, 'base64url');
    if (!this.writeKey) return parseClaim(bytes);
    const key = this.key(keyName);
    const direct = key && parseClaim(decrypt(key, bytes, carrier.binding(row, false)));
    if (!key || direct) return direct;
    const pooled = parseClaim(decrypt(key, bytes, carrier.binding(row, true)));
    return pooled?.until !== undefined && row.statementAt <= pooled.until * 1000 ? pooled : undefined;
  }

  private key(name: string): Buffer | undefined {
    if (!this.keys.has(name)) {
      const hasher = this.keyring.hasher(Buffer.from(name, 'base64url').toString());
      if (!hasher) return undefined;
      this.keys.set(name, Buffer.from(hasher('audit-chain/context'), 'hex'));
    }
    return this.keys.get(name);
  }
}

function decrypt(key: Buffer, bytes: Buffer, binding: string): Buffer | undefined {
  if (bytes.length < NONCE_BYTES + TAG_BYTES) return undefined;
  const decipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, NONCE_BYTES));
  decipher.setAAD(Buffer.from(binding)).setAuthTag(bytes.subarray(-TAG_BYTES));
  const text = decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES));
  try {
    decipher.final();
    return text;
  } catch {
    return undefined;
  }
}

/** Without keys anyone can write a token, and a malformed one must not keep its row from being recorded. */
function parseClaim(bytes: Buffer | undefined): Claim | undefined {
  const claim = bytes && parseValues(bytes.toString());
  if (!isRecord(claim?.stamp)) return undefined;
  const stamp = { ...NOBODY, ...claim.stamp };
  const isSound =
    TEXTS.every((name) => stamp[name] === null || typeof stamp[name] === 'string') &&
    [stamp.context ?? {}, stamp.meta ?? {}].every(isRecord) &&
    (typeof claim.skip !== 'object' || Array.isArray(claim.skip));
  return isSound ? { ...claim, stamp } : undefined;
}

/** Who a change is put down to if the application has not vouched for it. */
export function strangerStamp({ login, address, program, session, beganAt }: InboxRow): Stamp {
  const time = new Date(beganAt / 1000).toISOString().replace(/[-:]|\..*/g, '');
  const transactionId = `${time}-${sha256(`${session} ${beganAt}`).slice(0, 32)}`;
  return {
    ...NOBODY,
    userType: 'database',
    userId: login,
    ipAddress: address,
    userAgent: program || null,
    transactionId,
  };
}
