import type { JsonRules } from '../../entry/canonical-json.js';
import { hasSecretEnding, hasSecretWords } from './secret-words.js';

/** More names to mask, or changes to the defaults. */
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
const PAIR_VALUE =
  /^(?:(?:default|old|new|string|text|setting|config|option|meta|header|param|property)_?)?val(?:ues?)?$/i;
const PAIR_NAME =
  /^(?:(?:setting|config|option|meta|header|param|property|field)_?)?(?:name|key)$|^(?:field|header|setting|property)$/i;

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
  return (!/\s/.test(name) || /pass|key|token/i.test(name)) && isSecret(name);
}

/** Judges the member of an object by its key, and by its neighbours: `{ name, value }` and `{ hash, salt }`. */
export function secretMembers(option?: RedactOption): JsonRules['isSecret'] {
  const isSecret = secretNames(option);
  const { defaults } = redactSettings(option);
  return (key, members) => {
    if (isSecret(key)) return true;
    if (isPairValue(key))
      return members.some(([other, name]) => isPairName(other) && namesSecret(name, isSecret));
    const partner = key === 'hash' ? 'salt' : key === 'salt' ? 'hash' : undefined;
    return defaults && partner !== undefined && members.some(([other]) => other === partner);
  };
}
