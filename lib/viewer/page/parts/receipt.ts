import { apiUrl, getJson } from '../core/api.js';
import { button, fill, h } from '../core/dom.js';

let asked: Promise<boolean> | undefined;

/** Whether the server makes receipts and reports. A failure is asked about again. */
export function hasProofs(): Promise<boolean> {
  return (asked ??= getJson<{ available: boolean }>(apiUrl('proofs')).then(
    ({ available }) => available,
    () => Boolean((asked = undefined)),
  ));
}

/** A button and no link, so that a refusal can be shown: it means that the entry was altered. */
export function receiptButton(id: string): HTMLElement {
  const place = h('div');
  const message = h('div', { role: 'alert' });

  async function download(): Promise<void> {
    fill(message);
    try {
      const receipt = JSON.stringify(await getJson(apiUrl('receipt', { id })));
      const href = URL.createObjectURL(new Blob([receipt, '\n'], { type: 'application/json' }));
      h('a', { href, download: `audit-entry-${id}.receipt.json` }).click();
      URL.revokeObjectURL(href);
    } catch (error) {
      fill(message, h('p', { class: 'callout bad' }, (error as Error).message));
    }
  }

  void hasProofs().then((available) => {
    if (!available) return;
    const use = h('p', { class: 'muted' }, 'A receipt proves this entry to anyone who has the public key.');
    fill(
      place,
      use,
      button('Download receipt', () => void download()),
      message,
    );
  });
  return place;
}
