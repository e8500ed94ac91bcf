import type { ChainError, VerifyResult } from '../../../chain/verification/findings.js';
import type { ChainStatus } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { button, facts, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { Region } from '../core/region.js';
import { timeOf } from '../core/time.js';
import { counted, entries, number } from '../core/wording.js';
import type { StatusPill } from '../parts/chain-status.js';
import { entryLink } from '../parts/entry-summary.js';
import { viewHeader } from './view.js';
import type { View } from './view.js';

const PROGRESS_EVERY_MS = 1000;

const MEANINGS = {
  intact: ['good', 'The newest links of the chain verify, and no damage is known.'],
  broken: ['bad', 'The chain fails verification. Entries may have been altered, removed or forged.'],
  unknown: ['warn', 'The chain could not be checked, or is not being sealed or checkpointed.'],
} as const;

/** The quick check of the chain, and the verification of all of it on demand. */
export function chainView(pill: StatusPill): View {
  const quick = new Region('the status', 'card');
  const outcome = new Region('the result', 'card-body');
  const progress = h('progress', { 'aria-label': 'Links checked', hidden: true });
  const start = button('Verify the whole chain', () => void verify(), { class: 'button primary' });
  const full = h(
    'section',
    { class: 'card', hidden: true },
    h('div', { class: 'card-head' }, h('h2', {}, 'Full verification'), start, progress),
    outcome.element,
  );
  outcome.element.append(
    h('p', { class: 'muted' }, 'Computes the hash of every sealed entry again. Writes go on meanwhile.'),
  );

  const loadStatus = (): Promise<void> =>
    quick.load(async () => {
      const status = await pill.read();
      full.hidden = status.tenantId !== undefined;
      return statusCard(status);
    });

  async function showProgress(): Promise<void> {
    const { verifying } = await pill.read();
    if (verifying?.total) progress.value = verifying.done / verifying.total;
  }

  async function verify(): Promise<void> {
    if (start.ariaDisabled) return;
    start.ariaDisabled = 'true';
    progress.hidden = false;
    progress.removeAttribute('value');
    const timer = setInterval(() => void showProgress().catch(() => undefined), PROGRESS_EVERY_MS);
    await outcome.load(async () => resultOf(await getJson<VerifyResult>(apiUrl('verify'))));
    clearInterval(timer);
    start.ariaDisabled = null;
    progress.hidden = true;
    await loadStatus();
  }

  return {
    element: h('div', { class: 'view' }, viewHeader('', 'Chain'), quick.element, full),
    show: () => void loadStatus(),
  };
}

function statusCard(status: ChainStatus): Child {
  const {
    state,
    message,
    errors = [],
    sequence,
    waiting,
    unchecked,
    lost,
    verifiedAt,
    checkpointAt,
  } = status;
  const [tone, meaning] = MEANINGS[state];
  const figures = [
    ['Sealed links', sequence?.toLocaleString('en')],
    ['Waiting to be sealed', waiting?.toLocaleString('en')],
    ['Still being checked', unchecked ? number(unchecked) : null],
    ['Entries lost by this server', lost ? number(lost) : null],
    ['Last verified in full', verifiedAt ? timeOf(verifiedAt) : 'Not since start-up'],
    ['Newest checkpoint', checkpointAt ? timeOf(checkpointAt) : 'None'],
  ] as const;
  return h(
    'div',
    { class: 'card-body' },
    h('p', { class: `callout ${tone}` }, meaning),
    state === 'unknown' && message && h('p', {}, message),
    status.tenantId === undefined && h('div', { class: 'figures' }, facts(figures)),
    findings(errors),
  );
}

function resultOf({ valid, checked, errors, moreErrors, pruned, erased }: VerifyResult): Child {
  const problems = valid ? 'no problems' : counted(errors.length + moreErrors, 'problem');
  return [
    h(
      'p',
      { class: `callout ${valid ? 'good' : 'bad'}`, role: 'alert' },
      `Checked ${entries(checked)} and found ${problems}.`,
    ),
    pruned + erased > 0 &&
      h('p', {}, `On the record: ${number(pruned)} pruned, and ${number(erased)} erased in part.`),
    findings(errors),
    moreErrors > 0 && h('p', { class: 'muted' }, `${number(moreErrors)} more are not listed.`),
  ];
}

function findings(errors: readonly ChainError[]): Child {
  const items = errors.map(({ reason, entryId, message }) =>
    h(
      'li',
      { class: 'step-head' },
      h('span', { class: 'badge bad' }, reason),
      h('span', {}, message),
      entryId !== null && reason !== 'entry_missing' && entryLink(entryId, `Open entry ${entryId}`),
    ),
  );
  return items.length > 0 && h('ol', { class: 'findings' }, items);
}
