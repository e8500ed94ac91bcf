import type { RecordState, UnknownReason } from '../../../history/record-state.js';
import type { EntryJson } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { Region, emptyNotice } from '../core/region.js';
import { hrefWith } from '../core/route.js';
import type { Params } from '../core/route.js';
import { instantOf, timeText, wallClock } from '../core/time.js';
import { fullValue, token } from './value.js';

const REASONS: Record<UnknownReason, string> = {
  excluded: 'not audited',
  masked: 'masked',
  erased: 'erased',
  pruned: 'pruned',
  omitted: 'too large to keep',
  binary: 'binary',
  before_trail: 'older than the trail',
  not_recorded: 'not recorded',
  unreadable: 'unreadable',
};

/** A record as it was, with a field to pick any time. */
export class StatePanel {
  private readonly heading = h('h2');
  private readonly time = h('input', {
    type: 'datetime-local',
    step: 1,
    max: '9999-12-31T00:00',
    'aria-label': 'Point in time',
  });
  private readonly body = new Region('the state', 'card-body');
  readonly element = h(
    'section',
    { class: 'card state', 'aria-label': 'State' },
    h(
      'div',
      { class: 'card-head' },
      this.heading,
      h(
        'form',
        { onsubmit: (event) => this.pickTime(event) },
        this.time,
        h('button', { class: 'button' }, 'Show'),
      ),
    ),
    this.body.element,
  );

  show({ entityType, entityId, after, at }: Params): void {
    fill(this.heading, after ? `After entry ${after}` : at ? `At ${timeText(at)}` : 'Latest state');
    this.time.value = at ? wallClock(at).slice(0, 19) : '';
    void this.body.load(async (signal) => {
      const [state, entry] = await Promise.all([
        getJson<RecordState>(apiUrl('snapshot', { entityType, entityId, entry: after, at }), signal),
        after ? getJson<EntryJson>(apiUrl(`entries(${encodeURIComponent(after)})`), signal) : undefined,
      ]);
      return fieldsOf(
        state,
        entry?.kind === 'change' && entry.id === state.entryId ? Object.keys(entry.newValues ?? {}) : [],
      );
    });
  }

  /** On a narrow screen it is below the timeline. */
  reveal(): void {
    this.element.scrollIntoView({ block: 'nearest' });
  }

  private pickTime(event: Event): void {
    event.preventDefault();
    const { value } = this.time;
    // The end of that second, so that a time copied from the timeline includes its entry.
    const at = value && instantOf(value).replace('.000Z', '.999Z');
    location.replace(hrefWith({ at, after: '' }));
  }
}

function fieldsOf({ exists, values, unknown, gaps }: RecordState, touched: readonly string[]): Child {
  if (exists === false) return emptyNotice('The record did not exist at this point');
  if (exists === null) {
    return emptyNotice(
      'The trail does not reach back this far',
      h('p', {}, 'It cannot tell whether the record existed.'),
    );
  }
  const valueOf = (field: string): Child => {
    const reason = Object.hasOwn(unknown, field) && unknown[field];
    return reason ? token(REASONS[reason]) : fullValue(values[field]);
  };
  const row = (field: string): Child =>
    h(
      'div',
      { class: touched.includes(field) && 'touched' },
      h('dt', {}, field),
      h('dd', {}, valueOf(field)),
    );
  return [
    h(
      'dl',
      { class: 'facts' },
      Object.keys({ ...values, ...unknown })
        .sort()
        .map(row),
    ),
    gaps.length > 0 &&
      h(
        'p',
        { class: 'callout warn' },
        `Changed without an entry, perhaps before this point: ${gaps.join(', ')}.`,
      ),
  ];
}
