import { button, fill, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { go, href } from '../core/route.js';
import type { Params } from '../core/route.js';
import { FILTERS, SEARCH, criteriaOf } from './filters.js';
import type { Filter } from './filters.js';
import { PeriodFields } from './period-fields.js';

/** Shows the filters that are in the URL, and puts changed ones there. */
export class FilterForm {
  readonly element: HTMLFormElement;
  private readonly controls = new Map<Filter, HTMLInputElement | HTMLSelectElement>();
  private readonly suggestions = new Map<string, HTMLDataListElement>();
  private readonly shown = new Map<Filter, string>();
  private readonly toggle = button('More filters', () => this.unfold(this.toggle.ariaExpanded !== 'true'));
  private readonly clear = h('a', { class: 'button', href: href('') }, 'Clear');
  private readonly period = new PeriodFields((period) => this.apply(period));
  private params: Params = {};

  constructor(private readonly reload: () => void) {
    const fields = (rare: boolean): Child =>
      FILTERS.filter((filter) => filter !== SEARCH && Boolean(filter.rare) === rare).map((filter) =>
        this.field(filter),
      );
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      this.apply(this.period.changes());
    };
    this.element = h(
      'form',
      { class: 'card filters', role: 'search', onsubmit },
      h(
        'div',
        { class: 'search-row' },
        this.control(SEARCH),
        h('button', { class: 'button primary' }, 'Search'),
        this.toggle,
        this.clear,
      ),
      h('div', { class: 'fields common' }, fields(false)),
      this.period.element,
      h('div', { class: 'fields rare' }, fields(true)),
    );
    this.unfold(false);
  }

  show(params: Params): void {
    this.params = params;
    for (const [filter, control] of this.controls) {
      const value = params[filter.name] ?? '';
      control.value = value;
      control.classList.toggle('active', value !== '');
      this.shown.set(filter, control.value);
      // No filter that is in force may be out of sight.
      if (value && !control.checkVisibility()) this.unfold(true);
    }
    this.period.show(params);
    if ((params.from || params.to) && !this.period.element.checkVisibility()) this.unfold(true);
    this.clear.hidden = !Object.keys(criteriaOf(params)).length;
  }

  /** Adds to the values that a field offers. */
  suggest(name: string, values: readonly string[]): void {
    const list = this.suggestions.get(name)!;
    const all = new Set([...Array.from(list.options, ({ value }) => value), ...values]);
    fill(
      list,
      [...all].sort().map((value) => h('option', { value })),
    );
  }

  private field(filter: Filter): Child {
    const list = h('datalist', { id: `${filter.name}-values` });
    this.suggestions.set(filter.name, list);
    const control = this.control(filter);
    if (!filter.choices) control.setAttribute('list', list.id);
    return h(
      'div',
      { class: `field ${filter.name}` },
      h('label', { for: control.id }, filter.label),
      control,
      list,
    );
  }

  private control(filter: Filter): HTMLElement {
    const { name, label, choices, example } = filter;
    const id = `filter-${name}`;
    const control = choices
      ? h(
          'select',
          { id },
          h('option', { value: '' }, 'Any'),
          choices.map((choice) => h('option', {}, choice)),
        )
      : h('input', {
          id,
          type: filter === SEARCH ? 'search' : 'text',
          placeholder: example ?? 'Any',
          'aria-label': filter === SEARCH && label,
          autocomplete: 'off',
          autocapitalize: 'off',
          spellcheck: 'false',
        });
    this.controls.set(filter, control);
    return control;
  }

  private unfold(open: boolean): void {
    this.toggle.ariaExpanded = String(open);
    this.element.classList.toggle('unfolded', open);
  }

  private apply(period: Params): void {
    const changes = { ...period };
    for (const [filter, { value }] of this.controls) {
      if (value === this.shown.get(filter)) continue;
      changes[filter.name] = value.trim();
    }
    if (Object.keys(changes).length) go(href('', { ...this.params, ...changes }));
    else this.reload();
  }
}
