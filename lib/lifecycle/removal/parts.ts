import type { Catalog } from '../../capture/plan/catalog.js';
import type { Sealer } from '../../chain/sealing/sealer.js';
import type { VerifierParts } from '../../chain/verification/verify-chain.js';
import type { Recorder } from '../../recording/pipeline/recorder.js';

/** What it takes to check entries, destroy them, and account for that in the chain. */
export interface RemovalParts extends VerifierParts {
  sealer: Sealer;
  recorder: Recorder;
  catalog: Catalog;
}
