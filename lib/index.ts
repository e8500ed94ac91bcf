export type { AuditOptions } from './wiring/audit-options.js';
export { AuditRegistry, type AttachedTrail } from './wiring/registry.js';
export type { AttachOptions } from './wiring/attach-options.js';
export { auditOptionsFromEnv, type AuditEnvOptions } from './wiring/environment/options-from-env.js';
export { syncAuditTriggers } from './wiring/sync-triggers.js';
export { InjectAudit, getAuditToken } from './context/audit-tokens.js';
export { AuditModule, type AuditAsyncOptions, type AuditOptionsFactory } from './audit.module.js';

export { ERASED, REDACTED } from './entry/audit-entry.js';
export type {
  AuditDraft,
  AuditEntry,
  AuditFields,
  AuditKind,
  AuditOutcome,
  AuditSeverity,
  ErasablePart,
  Values,
} from './entry/audit-entry.js';
export { canonicalJson } from './entry/canonical-json.js';
export {
  AuditError,
  AuditInputError,
  AuditReasonRequiredError,
  AuditRecordError,
  AuditSetupError,
} from './entry/errors.js';
export type { ChainKey } from './entry/keyring.js';

export type { AuditId, AuditRequest, AuditUser } from './context/actor.js';
export { AuditJobService } from './context/jobs/audit-job.service.js';
export { auditProcessor, type CarriedScope, type QueueJob } from './context/jobs/job-scope.js';
export type { AuditMessage } from './context/message-scope.js';
export type { RunOptions } from './context/run-scope.js';

export type { AuditedOptions, FieldName, HookOptions } from './capture/plan/audited-options.js';
export { AuditExclude, AuditMask, Audited, PersonalData } from './capture/plan/audited.decorator.js';
export { AuditSubscriber } from './capture/typeorm/audit.subscriber.js';
export type { AuditedEntity } from './capture/plan/entity-rules.js';

export { AuditService, type RecordOptions } from './events/audit.service.js';
export type { EventDetails } from './recording/pipeline/event-details.js';
export type { AuditLimits } from './recording/pipeline/limits.js';
export type { RedactOption } from './recording/pipeline/secret-names.js';
export type { AuditArgs, AuditLogger, AuditOperation } from './recording/pipeline/shaping.js';
export type { AuditSubject, EntityType } from './recording/pipeline/subject.js';

export { auditMigrations, type MigrationOptions } from './storage/dialects/migrations.js';
export type { TableOptions } from './storage/layout.js';

export { AuditAlter, type AuditAlterOptions } from './events/audit-alter.decorator.js';
export { AuditEvent } from './events/audit-event.decorator.js';
export { AuditHandler } from './events/audit-handler.decorator.js';
export type {
  AuditHandlerArgs,
  AuditHandlerOptions,
  AuditHandlerResult,
} from './events/audit-handler.decorator.js';
export type { AuditEventCall, AuditEventOptions } from './events/event-options.js';

export { auditFetch, type CallLogger } from './calls/audit-fetch.js';
export { AuditHttpService } from './calls/audit-http.service.js';
export type { CallOptions } from './calls/call-options.js';
export type { CallTarget } from './calls/operation.js';
export type { AuditCall } from './calls/record-call.js';
export type { AxiosLike } from './calls/recorded-axios.js';
export type { FetchOptions } from './calls/recorded-fetch.js';

export { sendAlert } from './monitoring/alerts.js';
export type { AlertCallback, AlertOptions, AlertTargets } from './monitoring/alerts.js';
export type { CaptureHealth } from './monitoring/capture-watch.js';
export { AuditChainService } from './monitoring/audit-chain.service.js';
export type { MakeCheckpointOptions, VerifyOptions } from './monitoring/audit-chain.service.js';
export { CheckpointRefusedError } from './chain/checkpoints/refusal.js';
export type { ChainOptions } from './monitoring/chain-options.js';
export type { CheckpointOptions, CheckpointStore } from './chain/checkpoints/checkpoint-options.js';
export { openCheckpoint, type Checkpoint, type CheckpointNote } from './chain/checkpoints/checkpoint.js';
export {
  generateCheckpointKeys,
  verifierKeyFor,
  type CheckpointKeys,
} from './chain/checkpoints/note-keys.js';
export type { CheckpointSigner } from './chain/checkpoints/signer.js';
export type { ConsistencyProof } from './chain/proofs/consistency.js';
export { ProofError, type ProofErrorCode } from './chain/proofs/proof-error.js';
export type { ExportedEntry, Receipt } from './chain/proofs/receipt.js';
export type { TimestampStatus } from './chain/timestamps/authority.js';
export { ReceiptRefusedError, type NoReceipt } from './chain/tree/prover.js';
export { AuditDoctor } from './monitoring/doctor/audit-doctor.js';
export type { DoctorCode, DoctorFinding } from './monitoring/doctor/finding.js';
export { AuditHealthIndicator } from './monitoring/health.indicator.js';
export type { AuditHealth, AuditHealthOptions } from './monitoring/health.indicator.js';
export type {
  ChainError,
  ChainErrorReason,
  ChainPosition,
  VerifyResult,
} from './chain/verification/findings.js';

export type { AuditHold, HoldOptions } from './lifecycle/holds/hold-options.js';
export { AuditLifecycleService } from './lifecycle/audit-lifecycle.service.js';
export { ErasureIncompleteError } from './lifecycle/privacy/privacy-options.js';
export type {
  AnonymizeOptions,
  AnonymizeResult,
  DataSubject,
  EraseOptions,
  EraseResult,
  SubjectExport,
} from './lifecycle/privacy/privacy-options.js';
export type { PruneOptions, PruneResult } from './lifecycle/pruning/prune-options.js';
export type { RetentionOptions } from './lifecycle/retention-options.js';

export { auditEntrySchema } from './storage/search/operand.js';
export { AuditQueryService, type AuditPage, type AuditTransaction } from './history/audit-query.service.js';
export type { AuditConditions, AuditCriteria, HistoryOptions, TenantOptions } from './query/criteria.js';
export type { ExportOptions } from './query/export.js';
export type { ReportOptions } from './query/report/reporter.js';
export type { ReportCriteria } from './query/report/scope.js';
export type { ReportVerdict } from './chain/report/summary.js';
export type { ReportOutcome } from './chain/report/verify-report.js';
export type { AuditStats } from './query/stats.js';
export type { BaselineOptions, BaselineResult } from './history/baseline.js';
export type { Drift, DriftOptions } from './history/drift.js';
export type { AuditPoint, EntryReference } from './history/point.js';
export type { RecordState, Snapshot, UnknownReason } from './history/record-state.js';
export { AuditRestoreError, type RestoreOptions, type RestoreResult } from './history/restore.js';

export type { SinkStatus } from './forwarding/sink-status.js';
export type {
  AuditSink,
  AuditSinkFunction,
  ForwardedEntry,
  SinkDelivery,
  SinkOptions,
} from './forwarding/sink.js';
export { toCloudEvent, type AuditCloudEvent } from './query/formats/cloud-events.js';
export { toEcs, type EcsDocument } from './query/formats/ecs.js';
export type { RefusedEntries } from './storage/tables/refusal-notes.js';
export type { FormattedSinkOptions } from './forwarding/sinks/format.js';
export { jsonLinesSink, loggerSink, type LineStream } from './forwarding/sinks/json-lines.js';
export { natsSink, type JetStreamPublisher, type NatsSinkOptions } from './forwarding/sinks/nats.js';
export { WebhookSignatureError, verifyWebhook } from './forwarding/sinks/webhook-signature.js';
export type { WebhookRequest } from './forwarding/sinks/webhook-signature.js';
export { webhookSink, type WebhookSinkOptions } from './forwarding/sinks/webhook.js';
