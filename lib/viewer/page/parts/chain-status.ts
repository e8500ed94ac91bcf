import type { ChainStatus } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import { href } from '../core/route.js';
import { timeOf } from '../core/time.js';

const EVERY_MS = 60_000;

/** Claims no more than was checked. A tenant is not told how far that went. */
function verdictOf({
  state,
  tenantId,
  wholeSoundAt,
  newestSoundAt,
}: ChainStatus): [tone: string, label: string, at?: string | null] {
  if (state === 'broken') return ['bad', 'Chain broken'];
  if (state === 'unknown') return ['warn', 'Chain not checked'];
  if (tenantId !== undefined) return ['plain', 'No damage known'];
  return wholeSoundAt
    ? ['good', 'Chain intact', wholeSoundAt]
    : ['plain', 'Newest links intact', newestSoundAt];
}

/** The chain's state in the top bar, and the tenant that the reader is narrowed to. */
export class StatusPill {
  private readonly link = h('a', { class: 'pill plain', href: href('chain') }, 'Checking…');
  private readonly when = h('span', { class: 'muted', 'aria-live': 'off' });
  private readonly tenant = h('span', { class: 'muted' });
  readonly element = h('div', { class: 'status', role: 'status' }, this.link, this.when, this.tenant);

  /** An entry that was opened here has failed. The server's quick check may not reach back to it. */
  private damageSeenAt: number | undefined;

  showDamage(): void {
    this.damageSeenAt = Date.now();
    this.show({ state: 'broken' });
  }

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
      if (this.damageSeenAt && !(Date.parse(status.wholeSoundAt ?? '') > this.damageSeenAt))
        status.state = 'broken';
      this.show(status);
      if (status.tenantId && !this.tenant.hasChildNodes())
        fill(this.tenant, 'Tenant ', h('bdi', {}, status.tenantId));
      return status;
    } catch (error) {
      this.show({ state: 'unknown' });
      throw error;
    }
  }

  private show(status: ChainStatus): void {
    const [tone, label, at] = verdictOf(status);
    fill(this.when, at && ['as of ', timeOf(at)]);
    this.when.hidden = !at;
    this.link.className = `pill ${tone}`;
    // A screen reader announces each change of the text.
    if (this.link.textContent !== label) fill(this.link, label);
  }
}
