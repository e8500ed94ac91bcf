/** More names to mask, or a list that replaces the defaults. */
export type RedactOption = readonly string[] | { names: readonly string[]; defaults?: boolean };

/** A name that ends in one of these is secret: `resetToken` is, `tokenCount` is not. */
const SECRET_ENDINGS = [
  'password',
  'passwordhash',
  'passwordconfirmation',
  'passwd',
  'passphrase',
  'secret',
  'token',
  'tokenhash',
  'apikey',
  'accesskey',
  'privatekey',
  'secretkey',
  'signingkey',
  'encryptionkey',
  'authorization',
  'cookie',
  'creditcard',
  'creditcardnumber',
  'cardnumber',
  'cvv',
  'cvc',
];

const REMEMBERED_NAMES = 5000;

function normalise(name: string): string {
  return name.toLowerCase().replace(/[_-]/g, '');
}

/** Tells whether a key, or any step of a dotted path, names a secret. Ignores case, `_` and `-`. */
export function secretNames(option: RedactOption = []): (name: string) => boolean {
  const { names, defaults = true } = 'names' in option ? option : { names: option };
  const exact = new Set(names.map(normalise));
  const endings = defaults ? SECRET_ENDINGS : [];
  const answers = new Map<string, boolean>();

  const matches = (name: string): boolean =>
    exact.has(name) || endings.some((ending) => name.endsWith(ending));

  return (name) => {
    let secret = answers.get(name);
    if (secret === undefined) {
      const path = normalise(name);
      secret = matches(path) || path.split('.').some(matches);
      if (answers.size < REMEMBERED_NAMES && name.length < 100) answers.set(name, secret);
    }
    return secret;
  };
}
