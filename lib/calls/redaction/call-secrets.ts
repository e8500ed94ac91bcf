import { secretNames } from '../../recording/pipeline/secret-names.js';

export type NameTest = (name: string) => boolean;

/** Which names are secret in a call. */
export interface CallSecrets {
  /** A member of a JSON body, or a word in a text. */
  field: NameTest;
  /** A query parameter, form field or header. `key` and `code` are credentials only there. */
  parameter: NameTest;
}

const isDefault = secretNames();

const FIELD =
  /^(?:auth|pass|pwd?|pin|otp|sid|session|codeverifier|saml(?:request|response))$|(?:signature|sessionid|sessid|sessionkey|credentials?|assertion|jwt|hmac|bearer|(?:password|secret|token|cookie|apikey)s|(?:auth|app|subscription|license|account|client|master)key)$/;
const PARAMETER =
  /^(?:key|sig|code|ticket|appid|accesskeyid|awsaccesskeyid)$|(?:auth|authcode|authorizationcode|session)$/;
/** `X-Functions-Key` is a credential; `Idempotency-Key` is what one looks a payment up by. */
const KEY_SUFFIX = /(?<!idempotency|partition|row|sort|entity|cache)[-_]key$/i;
/** As in `X-Hub-Signature-256`. */
const SIGNATURE = /(?:^|-)(?:signature|hmac)-/i;

const REMEMBERED_NAMES = 2000;
/** Names are told by their ends, so the rest of a longer one need not be read. */
export const NAME_END = 200;

/** A body repeats the same few names thousands of times. */
function remembering(test: NameTest): NameTest {
  const answers = new Map<string, boolean>();
  return (given) => {
    const name = given.slice(-NAME_END);
    const answer = answers.get(name) ?? test(name);
    if (answers.size < REMEMBERED_NAMES && given.length < NAME_END) answers.set(name, answer);
    return answer;
  };
}

/** The defaults hold whatever `redact` says, since URLs and error texts are always redacted. */
export function callSecrets(isSecret: NameTest): CallSecrets {
  // `card[number]` is looked at as `card`, as `number` and as `cardnumber`.
  const test = (name: string, extra?: RegExp): boolean => {
    const steps = name.toLowerCase().split(/[.:[\]]+/);
    return [...new Set([name, ...steps, steps.join('')])].some((step) => {
      const plain = step.toLowerCase().replace(/[-_$ ]/g, '');
      return isSecret(step) || isDefault(plain) || FIELD.test(plain) || extra?.test(plain);
    });
  };
  return {
    field: remembering((name) => test(name)),
    parameter: remembering((name) => test(name, PARAMETER) || KEY_SUFFIX.test(name) || SIGNATURE.test(name)),
  };
}
