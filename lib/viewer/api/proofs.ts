import { CheckpointRefusedError } from '../../chain/checkpoints/refusal.js';
import { ReceiptRefusedError } from '../../chain/tree/prover.js';
import { TreeDamagedError } from '../../chain/tree/tiles.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { AuditChainService } from '../../monitoring/audit-chain.service.js';
import type { Access } from './access.js';
import { visibleEntry } from './entries.js';
import { json } from './reply.js';
import { Refusal, type Route } from './route.js';

/** Tells the page whether to offer receipts and reports. */
export function proofsRoute(chain: AuditChainService): Route {
  return { parameters: [], answer: async () => json({ available: await chain.canProve() }) };
}

export function receiptRoute(query: AuditQueryService, chain: AuditChainService): Route {
  return {
    parameters: ['id'],
    hasEffects: true,
    isLook: true,
    async answer({ parameters, access }) {
      const entry = await visibleEntry(query, parameters.required('id'), access);
      const receipt = await proving(chain, access, () => chain.prove(entry));
      const headers = {
        'content-disposition': `attachment; filename="audit-entry-${entry.id}.receipt.json"`,
      };
      return { ...json(receipt), headers };
    },
  };
}

/** Turns what stands in the way of a proof into an answer. The chain's findings tell of other tenants. */
export async function proving<T>(
  chain: AuditChainService,
  access: Access,
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof ReceiptRefusedError) throw new Refusal(409, 'no_receipt', error.message);
    if (error instanceof CheckpointRefusedError || error instanceof TreeDamagedError) {
      const message =
        access.tenantId === undefined
          ? error.message
          : 'The trail fails verification, so this cannot be proved now.';
      throw new Refusal(409, 'no_receipt', message);
    }
    if (await chain.canProve()) throw error;
    throw new Refusal(
      501,
      'proofs_off',
      'Receipts and reports need a key in chain.checkpoints, and the migrations from auditMigrations({ proofs: true }).',
    );
  }
}
