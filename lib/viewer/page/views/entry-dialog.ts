import type { EntryCheck, EntryJson } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { button, facts, fill, h } from '../core/dom.js';
import type { Child } from '../core/dom.js';
import { Region } from '../core/region.js';
import { go, href, hrefWith } from '../core/route.js';
import { timeOf, timeZone } from '../core/time.js';
import { number } from '../core/wording.js';
import { diffTable } from '../parts/diff.js';
import { checkOf, checkVerdict, checkWarning } from '../parts/entry-check.js';
import { actor, eventBadge, filterLink, reasonLine, reasonOf, recordLink } from '../parts/entry-summary.js';
import { receiptButton } from '../parts/receipt.js';
import { fullValue, valueList } from '../parts/value.js';
import { entryLinks, stepOf } from './keyboard.js';

const ERASED_PARTS = { actor: 'the address and browser', personal: 'personal values', values: 'all values' };

/** One entry in full, over whichever view is open. */
export class EntryDialog {
  readonly element: HTMLDialogElement;
  private readonly title = h('h2', { id: 'entry-title' });
  private readonly body = new Region('the entry', 'dialog-body');
  private readonly previous = button('↑', () => this.step(-1), { 'aria-label': 'Previous entry' });
  private readonly next = button('↓', () => this.step(1), { 'aria-label': 'Next entry' });
  private id: string | undefined;

  constructor(private readonly onDamage: () => void) {
    const leave = (): void => go(hrefWith({ entry: '' }));
    this.element = h(
      'dialog',
      {
        'aria-labelledby': this.title.id,
        onclose: () => this.id !== undefined && !this.element.open && leave(),
        onmousedown: ({ target }) => target === this.element && leave(),
        onkeydown: (event) => this.step(stepOf(event as KeyboardEvent)),
      },
      h(
        'div',
        { class: 'dialog-head' },
        this.title,
        this.previous,
        this.next,
        button('Close', leave, { autofocus: true }),
      ),
      this.body.element,
    );
  }

  show(id: string | undefined): void {
    const shown = this.id;
    if (id === shown) return;
    this.id = id;
    if (id === undefined) {
      this.element.close();
      entryLinks()
        .find(({ dataset }) => dataset.entry === shown)
        ?.focus();
      return;
    }
    if (!this.element.open) {
      fill(this.body.element);
      this.element.showModal();
    }
    fill(this.title, `Entry ${id}`);
    void this.body.load(async (signal) => {
      const [entry, check] = await Promise.all([
        getJson<EntryJson>(apiUrl(`entries(${encodeURIComponent(id)})`), signal),
        checkOf(id, signal),
      ]);
      if (check.state === 'damaged') this.onDamage();
      this.previous.ariaDisabled = String(!this.neighbour(-1));
      this.next.ariaDisabled = String(!this.neighbour(1));
      return details(entry, check);
    });
  }

  private neighbour(step: number): string | undefined {
    const ids = entryLinks().map(({ dataset }) => dataset.entry);
    return step && ids.includes(this.id) ? ids[ids.indexOf(this.id) + step] : undefined;
  }

  private step(step: number): void {
    const entry = this.neighbour(step);
    if (entry) location.replace(hrefWith({ entry }));
  }
}

function section(title: string, content: Child): Child {
  return content && h('section', {}, h('h3', {}, title), content);
}

function details(entry: EntryJson, check: EntryCheck): Child {
  const { entityType, entityId, transactionId, batchId, erased, description } = entry;
  const link = (label: string, target: string): Child => h('a', { class: 'button', href: target }, label);
  const reason = reasonOf(entry);
  const meta = Object.entries(entry.meta ?? {}).filter(([name]) => !reason || name !== 'reason');
  return [
    checkWarning(check),
    h('p', { class: 'entry-title' }, eventBadge(entry), recordLink(entry)),
    description && h('p', {}, fullValue(description)),
    reasonLine(reason),
    erased.length > 0 &&
      h(
        'p',
        { class: 'callout warn' },
        `Erased on request: ${erased.map((part) => ERASED_PARTS[part]).join(', ')}.`,
      ),
    diffTable(entry),
    h(
      'div',
      { class: 'actions' },
      entityType !== null &&
        entityId !== null &&
        link('Record at this point', href('record', { entityType, entityId, after: entry.id })),
      transactionId && link('Whole transaction', href('transaction', { id: transactionId })),
      batchId && link('Whole batch', href('batch', { id: batchId })),
    ),
    section('Who and when', origin(entry)),
    section(entry.kind === 'call' ? 'Call' : 'Meta', valueList(Object.fromEntries(meta))),
    section('Context (not covered by the chain)', valueList(entry.context)),
    section('Chain', [
      checkVerdict(entry, check),
      seal(entry, check),
      entry.chained && receiptButton(entry.id),
    ]),
    rawJson(entry),
  ];
}

function code(text: string | null): Child {
  return text && h('bdi', { class: 'code' }, text);
}

function origin(entry: EntryJson): Child {
  return facts([
    ['Time', [timeOf(entry.createdAt), ` ${timeZone()}`]],
    ['User', actor(entry)],
    ['User id', entry['@names']?.user && code(entry.userId)],
    ['User type', entry.userType],
    ['Tenant', entry.tenantId],
    ['IP address', filterLink('ipAddress', entry.ipAddress)],
    ['Browser', entry.userAgent],
    ['Path', code(entry.path)],
    ['Request', code(entry.requestId)],
    ['Former id', entry.formerEntityId],
    ['Severity', entry.severity],
    ['Recorded by', entry.hook],
  ]);
}

function seal({ chained, sequence, hash, prevHash }: EntryJson, { state }: EntryCheck): Child {
  if (sequence === null) {
    if (state === 'damaged') return h('p', { class: 'muted' }, 'It has no link.');
    return h(
      'p',
      { class: 'muted' },
      chained ? 'Recorded, and waiting to be sealed.' : 'Recorded in light mode, which is never sealed.',
    );
  }
  return facts([
    [state === 'damaged' ? 'Claims to be' : 'Sealed as', `link ${number(sequence)}`],
    ['Hash', code(hash)],
    ['Previous hash', code(prevHash)],
  ]);
}

function rawJson({ '@names': names, ...entry }: EntryJson): Child {
  const text = h('pre', { class: 'code' });
  const ontoggle = (): void => fill(text, JSON.stringify(entry, null, 2));
  return h('details', { ontoggle }, h('summary', {}, 'As JSON'), text);
}
