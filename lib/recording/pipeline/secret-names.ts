import type { JsonRules } from '../../entry/canonical-json.js';
import { hasSecretEnding, hasSecretWords } from './secret-words.js';

/**
 * More names to mask, or changes to the defaults.
 *
 * By default, secrets are told by these rules:
 *
 * - The last words name a secret. Masked: `password`, `resetToken`, `clientSecret`, `apiKey`, `privateKey`,
 *   `authorization`, `cookie`, `cardNumber`, `cvv`, `otp`, `recoveryCodes`, `credentials`. Left alone:
 *   `tokenCount`, `passwordChangedAt`, `hasOtp`.
 * - The form that it is kept in does not count. Masked: `apiKeyHash`, `passwordSalt`, `sessionHash`,
 *   `encryptedPin`. Left alone: `contentHash`.
 * - A pair is judged by its name, in an object or in a table of settings. Masked: the `value` of
 *   `{ name: 'apiKey', value }`. Left alone: that of `{ name: 'theme', value }`.
 * - A column is judged with its entity. Masked: `Session.hash`, `User.pin`, `ApiKey.key`, `salt`, a `hash`
 *   beside it, a `pass` beside `host`. Left alone: `File.hash`, a numeric `Recipe.salt`.
 */
export type RedactOption =
  | readonly string[]
  | {
      /** More names to mask. */
      names?: readonly string[];
      /** False leaves only `names`. */
      defaults?: boolean;
      /** Names that the defaults neither mask nor doubt: `tokenValue` anywhere, or `File.hash` in one entity. */
      harmless?: readonly string[];
    };

const REMEMBERED_NAMES = 5000;
const PAIR_OF = 'setting|config|option|meta|header|param|parameter|property|field|attr|attribute|variable';
const PAIR_VALUE = new RegExp(`^(?:(?:default|old|new|string|text|${PAIR_OF})_?)?val(?:ues?)?$`, 'i');
const PAIR_NAME = new RegExp(`^(?:(?:${PAIR_OF})_?)?(?:name|key)$|^(?:${PAIR_OF})$`, 'i');
/** These name a value only at times: `{ type: 'creditCard', value }` is a payment. */
const LOOSE_NAME = /^(?:type|kind|label|path)$/i;
const CREDENTIAL =
  /pass|key|.token|otp|(?:client|app|api|jwt|webhook|shared|signing|session).?(?:secret|cookie)/i;
const CREDENTIAL_PHRASE = /(?:codes?|number|phrase|string|answers?|credentials?)$/i;
/** Each of these keys is secret beside one of those. */
const PARTNERS = new Map([
  ['hash', /^salt$/i],
  ['salt', /^hash$/i],
  ['pass', /^(?:user|host)$/i],
]);

export const isPairName = (key: string): boolean => PAIR_NAME.test(key);
export const isPairValue = (key: string): boolean => PAIR_VALUE.test(key);

export function normalise(name: string): string {
  return name.toLowerCase().replace(/[_-]/g, '');
}

export function redactSettings(
  option: RedactOption = [],
): Required<Exclude<RedactOption, readonly string[]>> {
  const { names = [], defaults = true, harmless = [] } = 'length' in option ? { names: option } : option;
  return { names, defaults, harmless };
}

/** Tells whether a key, or any step of a dotted path, names a secret. Without `byWords`, only its ending counts. */
export function secretNames(option?: RedactOption, byWords = true): (name: string) => boolean {
  const { names, defaults, harmless } = redactSettings(option);
  const [exact, spared] = [new Set(names.map(normalise)), new Set(harmless.map(normalise))];
  const answers = new Map<string, boolean>();

  const isDefault = (step: string): boolean =>
    defaults && !spared.has(normalise(step)) && (hasSecretEnding(step) || (byWords && hasSecretWords(step)));

  return (name) => {
    let secret = answers.get(name);
    if (secret === undefined) {
      secret =
        exact.has(normalise(name)) ||
        name.split('.').some((step) => exact.has(normalise(step)) || isDefault(step));
      if (answers.size < REMEMBERED_NAMES && name.length < 100) answers.set(name, secret);
    }
    return secret;
  };
}

/** Whether the `name` of a `{ name, value }` pair is that of a secret. A product may be called "Oat Cookie". */
export function namesSecret(name: unknown, isSecret: (name: string) => boolean): boolean {
  if (typeof name !== 'string' || name.length > 100) return false;
  if (/\s/.test(name) && !CREDENTIAL.test(name) && !CREDENTIAL_PHRASE.test(name)) return false;
  // The steps of `smtp.pass` say nothing one by one.
  return isSecret(name) || (name.includes('.') && isSecret(name.replaceAll('.', '_')));
}

/** Whether the names beside it make this one a secret, as `salt` does `hash`. */
export function hasPartner(key: string, others: () => readonly string[]): boolean {
  const partner = key.length === 4 ? PARTNERS.get(key.toLowerCase()) : undefined;
  return partner !== undefined && others().some((other) => partner.test(other));
}

/** Judges the member of an object by its key, and by its neighbours: `{ name, value }` and `{ hash, salt }`. */
export function secretMembers(option?: RedactOption): JsonRules['isSecret'] {
  const isSecret = secretNames(option);
  const { defaults } = redactSettings(option);
  return (key, members) => {
    if (isSecret(key)) return true;
    if (isPairValue(key)) {
      return members.some(
        ([other, name]) =>
          (isPairName(other) ||
            (LOOSE_NAME.test(other) && typeof name === 'string' && CREDENTIAL.test(name))) &&
          namesSecret(name, isSecret),
      );
    }
    return defaults && hasPartner(key, () => members.map(([other]) => other));
  };
}
