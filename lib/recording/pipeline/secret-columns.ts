import { hasPartner, normalise, redactSettings, secretNames, type RedactOption } from './secret-names.js';
import { hasSecretWords, lastWords, wordsOf } from './secret-words.js';

/** What is known of a column for telling whether it holds a secret. */
export interface ColumnFacts {
  /** Its key in entries. */
  key: string;
  databaseName: string;
  /** `other` is a flag, a time, an amount or an enum. */
  holds: 'text' | 'integer' | 'other';
  /** It is part of the primary key or of a foreign key. */
  isKey: boolean;
}

/** `harmless` overrules the name; undefined is a column that nothing speaks for or against. */
export type Verdict = 'secret' | 'doubtful' | 'harmless' | undefined;

/** Entities whose rows are credentials, besides those with the name of one. */
const CREDENTIALS = lastWords('(?:session|reset|verification|invite|invitation|auth|challenge|mfa|2 fa)s?');
const PEOPLE = lastWords('(?:user|account|admin|customer|member|employee|login|identity|identitie)s?');
const DIGEST = lastWords('hash|digest');
const SECRET_IN_CREDENTIALS = /^(?:hash|digest|key|codes?|value|pin|sid|verifier|seed|nonce)$/;
const SECRET_IN_PEOPLE = /^(?:hash|pin(?: ?code)?|pass)$/;
const DOUBTFUL = lastWords(
  'hash|digest|pin|pin code|seed|nonce|signature|verifier|tokens|cookies|dsn|ssn',
  '(?:license|licence|client|app|ssh|stream|shared|webhook|account) key|(?:invite|invitation|confirmation) code',
  '(?:password|secret|token|credential|auth|session)s? (?:data|json|blob|hint|payload)',
  '(?:database|db|webhook|reset) ur[il]',
);

/** Judges the columns of an entity, each in the light of the entity's names and of the other columns. */
export function columnJudge(
  option: RedactOption | undefined,
): (entityNames: readonly string[], columns: readonly ColumnFacts[]) => Verdict[] {
  const { names, defaults, harmless } = redactSettings(option);
  const isAsked = secretNames({ names, defaults: false });
  const [isSecret, endsAsSecret] = [secretNames(option), secretNames(option, false)];
  const spared = new Set(harmless.map(normalise));

  return (entityNames, columns) => {
    const subjects = entityNames.map((name) => wordsOf(name).replace(/ (?:entity|model|schema|table)$/, ''));
    const isCredential = subjects.some(
      (words) => CREDENTIALS.test(words) || hasSecretWords(words) || hasSecretWords(words.replace(/s$/, '')),
    );
    const isPerson = subjects.some((words) => PEOPLE.test(words));
    const has = (name: string): boolean => columns.some(({ key }) => key.split('.').at(-1) === name);

    const inContext = (words: string, { holds }: ColumnFacts): boolean => {
      if (holds !== 'text' && !/^(?:pin|code|pin ?code)$/.test(words)) return false;
      if (words === 'salt' || (DIGEST.test(words) && !words.includes(' ') && has('salt'))) return true;
      if (hasPartner(words, () => columns.map(({ key }) => key))) return true;
      // Beside a value, the key is its name.
      if (words === 'key' && has('value')) return false;
      return (
        (isCredential && SECRET_IN_CREDENTIALS.test(words)) || (isPerson && SECRET_IN_PEOPLE.test(words))
      );
    };

    return columns.map((column) => {
      const { key, databaseName, holds, isKey } = column;
      const own = [key, databaseName];
      if (own.some(isAsked)) return 'secret';
      const spellings = own.flatMap((name) => [name, ...entityNames.map((entity) => `${entity}.${name}`)]);
      if (spellings.some((name) => spared.has(normalise(name)))) return 'harmless';
      if (own.some(endsAsSecret)) return 'secret';
      if (!defaults) return undefined;
      // A key is in `entityId` anyway, and restoring a row needs it.
      if (holds === 'other' || isKey) return own.some(isSecret) || key === 'pass' ? 'harmless' : undefined;
      const words = [key.split('.').at(-1)!, databaseName].map(wordsOf);
      if (own.some(isSecret) || words.some((each) => inContext(each, column))) return 'secret';
      const isDoubtful = (each: string): boolean => DOUBTFUL.test(each) || each.endsWith(' salt');
      return holds === 'text' && words.some(isDoubtful) ? 'doubtful' : undefined;
    });
  };
}
