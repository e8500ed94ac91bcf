import { AuditInputError } from './errors.js';
import { readTime } from './instant.js';

/** Says what is wrong with a value, or nothing if it is fine. `name` is how the user would write it. */
export type Check = (value: unknown, name: string) => string | undefined;

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Text is described, never quoted: it may be a secret. */
function describe(value: unknown): string {
  if (typeof value === 'string') return value === '' ? 'an empty string' : 'a string';
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  return isRecord(value) ? 'an object' : String(value);
}

export function must(expected: string, test: (value: unknown) => boolean): Check {
  return (value, name) =>
    test(value) ? undefined : `${name} must be ${expected}, but is ${describe(value)}.`;
}

export const anything: Check = () => undefined;
export const flag = must('true or false', (value) => typeof value === 'boolean');
export const text = must('a non-empty string', (value) => typeof value === 'string' && value !== '');
export const callback = must('a function', (value) => typeof value === 'function');
export const record = must('an object', isRecord);
export const identifier = must(
  'a string or a number',
  (value) => typeof value === 'string' || typeof value === 'bigint' || Number.isFinite(value),
);
export const instant: Check = (value, name) => {
  if (readTime(value)) return undefined;
  // Text that begins like a date is no secret.
  const given =
    typeof value === 'string' && /^\d{4}-[\w :.,+-]{1,40}$/.test(value) ? `"${value}"` : describe(value);
  return `${name} must be a valid Date or an ISO 8601 string of a time that exists, but is ${given}.`;
};

export const httpUrl = must(
  'an http or https URL',
  (url) => URL.canParse(String(url)) && /^https?:$/.test(new URL(String(url)).protocol),
);

export function wholeNumber(min: number, max: number): Check {
  return must(
    `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );
}

/** Node fires a timer at once if its delay does not fit 31 bits. */
export const milliseconds = wholeNumber(1, 2 ** 31 - 1);

export function oneOf(choices: readonly string[]): Check {
  const listed = choices.map((choice) => `'${choice}'`).join(', ');
  return (value, name) =>
    choices.includes(value as string) ? undefined : `${name} must be one of ${listed}.`;
}

export function nullable(check: Check): Check {
  return (value, name) => (value === null ? undefined : check(value, name));
}

export function listOf(check: Check): Check {
  return (value, name) =>
    Array.isArray(value)
      ? value.map((item, index) => check(item, `${name}[${index}]`)).find(Boolean)
      : `${name} must be an array, but is ${describe(value)}.`;
}

export function oneOrList(check: Check): Check {
  return (value, name) => (Array.isArray(value) ? listOf(check) : check)(value, name);
}

/** An object with only these keys. A key whose value is undefined counts as absent. */
export function shape(checks: Record<string, Check>, required: readonly string[] = []): Check {
  return (value, name) => {
    if (!isRecord(value)) return record(value, name);
    const absent = required.find((key) => value[key] === undefined);
    if (absent) return `${name}.${absent} is required.`;
    for (const [key, item] of Object.entries(value)) {
      if (!Object.hasOwn(checks, key)) {
        return `${name} has no "${key}". ${suggest(key, Object.keys(checks))}`;
      }
      const problem = item === undefined ? undefined : checks[key]!(item, `${name}.${key}`);
      if (problem) return problem;
    }
    return undefined;
  };
}

export function enforce(check: Check, value: unknown, name: string, as = AuditInputError): void {
  const problem = check(value, name);
  if (problem) throw new as(problem);
}

/** The fix for a mistyped name: one that is spelled nearly the same, or else all of them. */
export function suggest(name: string, known: readonly string[]): string {
  const typed = name.toLowerCase();
  const near = known.find((candidate) => differsInOnePlace(typed, candidate.toLowerCase()));
  return near ? `Did you mean "${near}"?` : `Use one of: ${known.join(', ')}.`;
}

function differsInOnePlace(a: string, b: string): boolean {
  const shorter = Math.min(a.length, b.length);
  let same = 0;
  while (same < shorter && a[same] === b[same]) same++;
  for (let back = 1; same < shorter && a.at(-back) === b.at(-back); back++) same++;
  return same >= 2 && Math.max(a.length, b.length) - same <= 2;
}
