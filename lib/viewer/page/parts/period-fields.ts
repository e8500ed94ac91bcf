import { boundOf, clockOf, dayOf, presets } from '../core/days.js';
import type { Side } from '../core/days.js';
import { fill, h } from '../core/dom.js';
import type { Params } from '../core/route.js';
import { timeZone } from '../core/time.js';

const LABELS = { from: 'From', to: 'To' };

/** One end of the period: a day, and a time of day if wanted. */
class BoundField {
  readonly day: HTMLInputElement;
  readonly element: HTMLElement;
  private readonly time: HTMLInputElement;
  private readonly label: HTMLElement;
  private shown = '';

  constructor(readonly side: Side) {
    this.day = h('input', { id: `filter-${side}`, type: 'date', max: '9999-12-31' });
    this.time = h('input', { type: 'time', 'aria-label': `${LABELS[side]}, time of day` });
    this.label = h('label', { for: this.day.id });
    this.element = h('div', { class: 'field bound' }, this.label, h('div', {}, this.day, this.time));
  }

  show(bound: string | undefined): void {
    const { day, time } = clockOf(this.side, bound);
    fill(this.label, `${LABELS[this.side]} (${timeZone()})`);
    [this.day.value, this.time.value] = [day, time];
    for (const control of [this.day, this.time]) control.classList.toggle('active', control.value !== '');
    this.shown = day + time;
  }

  /** Nothing if it is untouched: a link may hold more than it shows. A time alone is on `otherDay`. */
  changes(otherDay: string): Params {
    const [day, time] = [this.day.value, this.time.value];
    return day + time === this.shown
      ? {}
      : { [this.side]: boundOf(this.side, day || (time && otherDay), time) };
  }
}

/** The period of the list, in the zone that times are shown in. */
export class PeriodFields {
  readonly element: HTMLElement;
  private readonly bounds = [new BoundField('from'), new BoundField('to')];
  private readonly preset: HTMLSelectElement;

  constructor(choose: (period: Params) => void) {
    const onchange = (): void => choose(presets().get(this.preset.value) ?? { from: '', to: '' });
    this.preset = h(
      'select',
      { id: 'filter-period', onchange },
      h('option', { value: '' }, 'Any time'),
      [...presets().keys()].map((name) => h('option', {}, name)),
      h('option', { disabled: true }, 'Custom'),
    );
    this.element = h(
      'div',
      { class: 'fields common period' },
      h('div', { class: 'field' }, h('label', { for: this.preset.id }, 'Period'), this.preset),
      this.bounds.map(({ element }) => element),
    );
  }

  show(params: Params): void {
    const { from, to } = params;
    const all = presets();
    // On the first of a month, two presets are the same days.
    const name = [this.preset.value, ...all.keys()].find(
      (each) => from && all.get(each)?.from === from && all.get(each)?.to === to,
    );
    this.preset.value = name ?? (from || to ? 'Custom' : '');
    this.preset.classList.toggle('active', this.preset.value !== '');
    for (const bound of this.bounds) bound.show(params[bound.side]);
  }

  changes(): Params {
    const day = this.bounds.find(({ day }) => day.value)?.day.value ?? dayOf(Date.now());
    return Object.assign({}, ...this.bounds.map((bound) => bound.changes(day))) as Params;
  }
}
