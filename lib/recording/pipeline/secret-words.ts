/** A name that ends in one of these is secret: `resetToken` is, `tokenCount` is not. */
const ENDINGS =
  /(?:password(?:hash|confirmation)?|passwd|passphrase|secret|token(?:hash)?|(?:api|access|private|secret|signing|encryption)key|authorization|cookie|creditcard|cardnumber|cvv|cvc)$/;

/** Matches the last words of a name. The words of a phrase may also be written as one. */
export function lastWords(...phrases: string[]): RegExp {
  return new RegExp(`(?:^| )(?:${phrases.join('|').replaceAll(' ', ' ?')})$`);
}

const SECRET = lastWords(
  'credentials?|passcode|passwords|password history|secrets|mnemonic|otp|totp|hotp|pwd?|jwt|psk',
  '(?:recovery|backup|verification|verify|reset|activation|auth|authorization|access|login|security|one time|scratch|emergency) codes?',
  '(?:otp|totp|mfa|2 fa|two factor|sms) (?:codes?|key|seed)',
  '(?:master|session|auth|hmac|cipher|crypto|recovery|reset|activation|priv|pre shared|service account) key|secret key base',
  '(?:api|access|private|secret|signing|encryption) keys',
  '(?:access|refresh|api|auth|reset|session|bearer|id) tokens',
  '(?:smtp|imap|ftp|mail|db|database|mysql|redis|ldap|proxy|auth|root|admin) pass',
  '(?:auth|authorization|cookie) header|(?:otp auth|totp) ur[il]|cc number',
  '(?:seed|recovery|secret) phrase|(?:security|secret) answers?|connection string|code verifier',
);
/** The form that a value is kept in says nothing of what it is: `apiKeyHash` is judged as `apiKey`. */
const FORM =
  / ?(?:hash(?:e[ds])?|digest|salt|encrypted|cipher ?text|plain ?text|base ?(?:32|64))$| (?:enc|plain|raw|value|string|hex|ascii|pem|sha|md|bcrypt|scrypt|argon|confirm|confirmation|repeat|retype|again|old|new|\d+)$/;
const PROTECTED = /hash|digest|salt|crypt|argon/;
/** Harmless by themselves, but nobody hashes them unless they are secret. */
const SECRET_IF_PROTECTED = lastWords(
  'session|refresh|rt|reset|recovery|verification|activation|remember|auth|pass|pin|key|codes?|answer',
  'confirmation|invite|invitation|magic link|forgot',
);
/** These are hashed to be compared or looked up. */
const PUBLIC = lastWords(
  '(?:public|pub|cache|idempotency|partition|sort|primary|foreign|dedupe?|lookup|object|row) key',
  '(?:source|byte|postal|zip|country|contract) code|order confirmation',
);
/** `hasOtp` and `maxApiKeys` are about a secret, and hold none. */
const ABOUT =
  /^(?:is|has|uses?|with|require[sd]?|needs?|allows?|enabled?|show|include|max|min|num|number of|total|remaining) /;

/** `APIKeyHash` and `api_key_hash` both give `api key hash`. */
export function wordsOf(name: string): string {
  const words = name.match(/[A-Z]+s?(?![a-z])|[A-Z]?[a-z]+|\d+/g) ?? [];
  return words.join(' ').toLowerCase();
}

export function hasSecretEnding(name: string): boolean {
  return ENDINGS.test(name.toLowerCase().replace(/[_-]/g, ''));
}

/** Whether a name means a secret wherever it stands. */
export function hasSecretWords(name: string): boolean {
  const words = wordsOf(name.slice(-100));
  if (ABOUT.test(words)) return false;
  for (let stem = words, longer = ''; stem !== longer; [longer, stem] = [stem, stem.replace(FORM, '')]) {
    if (SECRET.test(stem) || ENDINGS.test(stem.replaceAll(' ', ''))) return true;
    const isProtected = PROTECTED.test(words.slice(stem.length)) || /^(?:hashed|encrypted) /.test(words);
    if (isProtected && SECRET_IF_PROTECTED.test(stem) && !PUBLIC.test(stem)) return true;
  }
  return false;
}
