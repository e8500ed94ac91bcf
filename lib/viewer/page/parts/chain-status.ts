import type { ChainStatus } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import { href } from '../core/route.js';

const EVERY_MS = 60_000;

const VERDICTS = {
  intact: { tone: 'good', label: 'Chain intact' },
  broken: { tone: 'bad', label: 'Chain broken' },
  unknown: { tone: 'warn', label: 'Chain not checked' },
};

/** The chain's state in the top bar, and the tenant that the reader is narrowed to. */
export class StatusPill {
  private readonly link = h('a', { class: 'pill plain', href: href('chain') }, 'Checking…');
  private readonly tenant = h('span', { class: 'muted' });
  readonly element = h('div', { class: 'status', role: 'status' }, this.link, this.tenant);

  /** Keeps it up to date while someone is looking. */
  watch(): void {
    const refresh = (): void => {
      // The pill shows the failure.
      if (!document.hidden) this.read().catch(() => undefined);
    };
    refresh();
    setInterval(refresh, EVERY_MS);
    document.addEventListener('visibilitychange', refresh);
  }

  async read(): Promise<ChainStatus> {
    try {
      const status = await getJson<ChainStatus>(apiUrl('status'));
      this.show(status.state);
      if (status.tenantId && !this.tenant.hasChildNodes())
        fill(this.tenant, 'Tenant ', h('bdi', {}, status.tenantId));
      return status;
    } catch (error) {
      this.show('unknown');
      throw error;
    }
  }

  private show(state: ChainStatus['state']): void {
    const { tone, label } = VERDICTS[state];
    this.link.className = `pill ${tone}`;
    // A screen reader announces each change of the text.
    if (this.link.textContent !== label) fill(this.link, label);
  }
}
