import type { VerifyResult } from '../../chain/verification/findings.js';
import { outsideScope } from '../../context/scope.js';
import type { AuditChainService } from '../../monitoring/audit-chain.service.js';
import type { AuditHealthIndicator } from '../../monitoring/health.indicator.js';
import type { ChainStatus } from './api-types.js';
import { json } from './reply.js';
import { Refusal, type Route } from './route.js';

/** Verifies the whole chain. Whoever asks while a run is under way shares it. */
export class Verification {
  progress: ChainStatus['verifying'];
  private running: Promise<VerifyResult> | undefined;
  private readonly shutdown = new AbortController();

  constructor(private readonly chain: AuditChainService) {}

  run(): Promise<VerifyResult> {
    return (this.running ??= outsideScope(() => this.start()));
  }

  stop(): void {
    this.shutdown.abort(new Refusal(503, 'shutting_down', 'The server is shutting down. Try again later.'));
  }

  private start(): Promise<VerifyResult> {
    const onProgress = (done: number, total: number): void => void (this.progress = { done, total });
    onProgress(0, 0);
    return this.chain
      .verifyChain({ seal: false, onProgress, signal: this.shutdown.signal })
      .finally(() => (this.running = this.progress = undefined));
  }
}

/** All tenants share the chain. Its figures and findings tell of the others, so a tenant gets the verdict alone. */
export function statusRoute(indicator: AuditHealthIndicator, verification: Verification): Route {
  return {
    parameters: [],
    async answer({ access: { tenantId } }) {
      const { status, ...health } = (await indicator.isHealthy()).audit;
      // A module that is turned off is up, and has no chain.
      const state =
        status === 'up' && health.sequence !== undefined ? 'intact' : health.errors ? 'broken' : 'unknown';
      const { newest, whole } = indicator.soundAt ?? {};
      const times = { newestSoundAt: newest?.toJSON() ?? null, wholeSoundAt: whole?.toJSON() ?? null };
      const details =
        tenantId === undefined ? { ...health, ...times, verifying: verification.progress } : { tenantId };
      return json({ state, ...details } satisfies ChainStatus);
    },
  };
}

export function verifyRoute(verification: Verification): Route {
  return {
    parameters: [],
    hasEffects: true,
    async answer({ access }) {
      if (access.tenantId === undefined) return json(await verification.run());
      throw new Refusal(
        403,
        'forbidden',
        'Verification reads the entries of all tenants. Ask someone who may see them.',
      );
    },
  };
}
