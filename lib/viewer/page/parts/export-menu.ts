import { apiUrl } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import type { Params } from '../core/route.js';
import { hasProofs } from './receipt.js';

const FORMATS = [
  [{ format: 'csv' }, 'CSV', 'For spreadsheets'],
  [{ format: 'csv', delimiter: ';' }, 'With semicolons', 'For Excel where decimals have a comma'],
  [{ format: 'jsonl' }, 'JSON Lines', 'For programs'],
] as const;
const PROOFS = [
  [{ format: 'receipts' }, 'Receipts', 'Checked with the public key alone'],
  [{ format: 'report' }, 'Report', 'To hand over, with receipts inside'],
] as const;

/** Plain links, so that the browser streams the file to disk. */
export function exportMenu(criteria: () => Params): HTMLElement {
  const items = h('div', { class: 'menu-items' });
  const opener = h('summary', { class: 'button', onclick: list }, 'Export');
  const menu = h('details', { class: 'menu' }, opener, items);

  function list(): void {
    const link = ([format, name, use]: readonly [Params, string, string]): HTMLElement =>
      h(
        'a',
        { href: apiUrl('export', { ...criteria(), ...format }), download: true, onclick: close },
        name,
        h('small', {}, use),
      );
    const note = h(
      'p',
      { class: 'muted' },
      'Holds all matching entries. The export is recorded in the trail.',
    );
    fill(items, FORMATS.map(link), note);
    void hasProofs().then((available) => available && note.before(...PROOFS.map(link)));
  }

  function close(): void {
    menu.open = false;
    opener.focus();
  }

  menu.addEventListener('keydown', ({ key }) => key === 'Escape' && close());
  menu.addEventListener('focusout', ({ relatedTarget }) => {
    if (relatedTarget instanceof Node && !menu.contains(relatedTarget)) menu.open = false;
  });
  return menu;
}
