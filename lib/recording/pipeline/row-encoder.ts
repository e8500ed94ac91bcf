import { REDACTED, type AuditDraft, type Values } from '../../entry/audit-entry.js';
import { canonicalJson, omitted, type JsonRules } from '../../entry/canonical-json.js';
import { entryDigest, randomHex } from '../../entry/digest.js';
import { FORMAT_VERSION, PERSONAL, type EntryRow } from '../../entry/entry-row.js';
import { membersOf } from '../../entry/json-form.js';
import type { Keyring } from '../../entry/keyring.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import type { AuditLimits } from './limits.js';
import { MissingUsers } from './missing-users.js';

/** What an entity's options mean for storing one of its entries. */
export interface StorageRules {
  chained: boolean;
  masked: ReadonlySet<string>;
  personal: ReadonlySet<string>;
  /** Fields that hold no secret, whatever their names suggest. */
  harmless?: ReadonlySet<string>;
}

export const DEFAULT_RULES: StorageRules = { chained: true, masked: new Set(), personal: new Set() };

const DESCRIPTION_LENGTH = 65_536;
const PATH_LENGTH = 2048;
const USER_AGENT_LENGTH = 1024;
/** About the length of a digest marker: replacing a shorter value would save nothing. */
const MARKER_BYTES = 120;

const MASK = JSON.stringify(REDACTED);
const PLACEHOLDER = JSON.stringify(PERSONAL);

interface Field {
  key: string;
  value: unknown;
  json: string;
  personal: boolean;
}

const NONE: readonly Field[] = [];

const fit = (text: string | null, length = NAME_LENGTH): string | null =>
  text === null ? null : fitText(text, length);

function objectJson(fields: readonly Field[], hidePersonal: boolean): string {
  let members = '';
  for (const { key, json, personal } of fields)
    members += `${members && ','}${JSON.stringify(key)}:${personal && hidePersonal ? PLACEHOLDER : json}`;
  return `{${members}}`;
}

/** The last steps of the pipeline: redact, limit, digest. */
export class RowEncoder {
  private readonly valueRules: JsonRules;
  private readonly contextRules: JsonRules;
  private readonly missingUsers = new MissingUsers();
  private lastTime = { ms: NaN, text: '' };

  constructor(
    private readonly keyring: Keyring,
    private readonly limits: AuditLimits,
    isSecret: JsonRules['isSecret'],
  ) {
    this.valueRules = { isSecret, depth: limits.depth, length: limits.entryBytes };
    this.contextRules = { isSecret, depth: limits.depth, length: limits.contextBytes };
  }

  encode(draft: AuditDraft, rules: StorageRules): EntryRow {
    const { keyring } = this;
    // Here a custom logger has had its say on the user.
    this.missingUsers.note(draft);
    const fromRequest = draft.ipAddress !== null || draft.userAgent !== null;
    const texts = draft.kind === 'system' ? systemTexts(draft) : this.valueTexts(draft, rules);
    const row: EntryRow = {
      version: FORMAT_VERSION,
      chained: rules.chained,
      keyId: keyring.writeKeyId,
      kind: draft.kind,
      event: fitText(draft.event, NAME_LENGTH),
      hook: fit(draft.hook),
      outcome: draft.outcome,
      severity: draft.severity,
      entityType: fit(draft.entityType),
      entityId: fit(draft.entityId, ENTITY_ID_LENGTH),
      formerEntityId: fit(draft.formerEntityId, ENTITY_ID_LENGTH),
      description: fit(draft.description, DESCRIPTION_LENGTH),
      oldValues: texts.oldValues,
      newValues: texts.newValues,
      personalValues: texts.personalValues,
      userId: fit(draft.userId),
      userType: fit(draft.userType),
      impersonatorId: fit(draft.impersonatorId),
      tenantId: fit(draft.tenantId),
      ipAddress: fit(draft.ipAddress),
      userAgent: fit(draft.userAgent, USER_AGENT_LENGTH),
      path: fit(draft.path, PATH_LENGTH),
      requestId: fit(draft.requestId),
      transactionId: fit(draft.transactionId),
      batchId: fit(draft.batchId),
      context: draft.context && this.contextText(draft.context),
      meta: texts.meta,
      createdAt: this.timeText(draft.createdAt),
      actorSalt: fromRequest ? randomHex() : null,
      personalSalt: texts.personalValues === null ? null : randomHex(),
      // Always there: it also makes the digest of every entry unique.
      valuesSalt: randomHex(),
      erased: null,
      digest: '',
    };
    row.digest = entryDigest(row, keyring.write);
    return row;
  }

  /** Formatting a date costs as much as a hash, and the rows of a statement share a few milliseconds. */
  private timeText(time: Date): string {
    const ms = time.getTime();
    if (ms !== this.lastTime.ms) this.lastTime = { ms, text: time.toISOString() };
    return this.lastTime.text;
  }

  private contextText(context: Values): string {
    const json = canonicalJson(context, this.contextRules);
    const fits = Buffer.byteLength(json) <= this.limits.contextBytes;
    return fits ? json : omitted(context, 'size', this.contextRules);
  }

  private valueTexts(draft: AuditDraft, rules: StorageRules): ValueTexts {
    const old = this.fields(draft.oldValues, rules);
    const fresh = this.fields(draft.newValues, rules);
    const meta = this.fields(draft.meta, DEFAULT_RULES);
    if (!this.shrink((old ?? NONE).concat(fresh ?? NONE, meta ?? NONE))) {
      // Too many small fields to keep even their names.
      const whole = (values: Values | null): string | null =>
        values && omitted(values, 'size', this.valueRules);
      return {
        oldValues: whole(draft.oldValues),
        newValues: whole(draft.newValues),
        meta: whole(draft.meta),
        personalValues: null,
      };
    }
    const personal = (fields: Field[] | null): string =>
      objectJson(fields?.filter((field) => field.personal) ?? [], false);
    const hasPersonal =
      rules.personal.size > 0 && [old, fresh].some((all) => all?.some((field) => field.personal));
    return {
      oldValues: old && objectJson(old, true),
      newValues: fresh && objectJson(fresh, true),
      meta: meta && objectJson(meta, true),
      personalValues: hasPersonal ? `{"new":${personal(fresh)},"old":${personal(old)}}` : null,
    };
  }

  private fields(values: Values | null, rules: StorageRules): Field[] | null {
    if (!values) return null;
    return membersOf(values).map(([key, value], _, members) =>
      rules.masked.has(key) || (this.valueRules.isSecret(key, members) && !rules.harmless?.has(key))
        ? { key, value, json: MASK, personal: false }
        : { key, value, json: canonicalJson(value, this.valueRules), personal: rules.personal.has(key) },
    );
  }

  /** Replaces the largest values by their digests until the rest fit. False if they still do not. */
  private shrink(fields: readonly Field[]): boolean {
    const { entryBytes } = this.limits;
    const length = fields.reduce((sum, { key, json }) => sum + key.length + json.length + 4, 0);
    // No UTF-16 code unit takes more than three bytes.
    if (length * 3 <= entryBytes) return true;
    const sized = fields.map((field) => ({ field, bytes: Buffer.byteLength(field.json) }));
    let total = sized.reduce((sum, { field, bytes }) => sum + Buffer.byteLength(field.key) + bytes + 4, 0);
    for (const { field, bytes } of sized.sort((a, b) => b.bytes - a.bytes)) {
      if (total <= entryBytes || bytes <= MARKER_BYTES) break;
      field.json = omitted(field.value, 'size', this.valueRules);
      total -= bytes - field.json.length;
    }
    return total <= entryBytes;
  }
}

type ValueTexts = Pick<EntryRow, 'oldValues' | 'newValues' | 'personalValues' | 'meta'>;

/** Verification reads the `meta` of a system entry, so no option may mask or shorten it. */
function systemTexts(draft: AuditDraft): ValueTexts {
  return {
    oldValues: null,
    newValues: null,
    personalValues: null,
    meta: draft.meta && canonicalJson(draft.meta),
  };
}
