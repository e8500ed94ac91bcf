import type { EntryCheck, EntryJson } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { href } from '../core/route.js';

/** An entry that cannot be checked is shown all the same, and is not called sound. */
export function checkOf(id: string, signal: AbortSignal): Promise<EntryCheck> {
  return getJson<EntryCheck>(apiUrl('check', { id }), signal).catch((error: Error) => ({
    state: 'unchecked',
    problems: [error.message],
  }));
}

/** Goes above all else of an entry that is not known to be sound. */
export function checkWarning({ state, problems }: EntryCheck): Child {
  if (state === 'sound') return null;
  const isDamaged = state === 'damaged';
  return h(
    'div',
    { class: `callout check ${isDamaged ? 'bad' : 'warn'}`, role: 'alert' },
    h(
      'strong',
      {},
      isDamaged
        ? 'This entry fails verification. Do not rely on what it says.'
        : 'This entry could not be checked.',
    ),
    problems.map((problem) => h('p', {}, problem)),
    isDamaged && h('a', { href: href('chain') }, 'Check the whole chain'),
  );
}

export function checkVerdict({ chained, sequence }: EntryJson, { state }: EntryCheck): Child {
  if (state !== 'sound' || !chained) return null;
  const what =
    sequence === null ? 'its digest matches' : 'its hashes match, and its link fits those beside it';
  return h('p', { class: 'callout check good' }, `Checked just now: ${what}.`);
}
