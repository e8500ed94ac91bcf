// Whatever this imports, directly or not, may use only Node's own modules.
export { verifyReceipt } from '../chain/proofs/receipt.js';
export type {
  ExportedEntry,
  Receipt,
  VerifiedReceipt,
  VerifyReceiptOptions,
} from '../chain/proofs/receipt.js';
export { verifyConsistency, type ConsistencyProof } from '../chain/proofs/consistency.js';
export { openTreeCheckpoint, type TreeCheckpoint } from '../chain/proofs/tree-checkpoint.js';
export { ProofError, type ProofErrorCode } from '../chain/proofs/proof-error.js';
export type { VerifierKeys } from '../chain/proofs/proof-input.js';
export type { Timestamp } from '../chain/timestamps/token.js';
export type { AuditEntry } from '../entry/audit-entry.js';
export { verifyReport, type ReportOutcome } from '../chain/report/verify-report.js';
export type { ReportVerdict } from '../chain/report/summary.js';
