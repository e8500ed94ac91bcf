/** The base of every error that this package throws. */
export class AuditError extends Error {
  override name = 'AuditError';
}

/** The options, the entities or the database do not allow the module to start. */
export class AuditSetupError extends AuditError {
  override name = 'AuditSetupError';
}

/** A call was given something it cannot work with. */
export class AuditInputError extends AuditError {
  override name = 'AuditInputError';
}

/** An entry could not be made or stored. */
export class AuditRecordError extends AuditError {
  override name = 'AuditRecordError';
}

/** A write to an entity with `requireReason` had no reason, and was not sent. */
export class AuditReasonRequiredError extends AuditError {
  override name = 'AuditReasonRequiredError';
  /** With these two, Nest's own exception filter answers a request with 400 and the message. */
  readonly statusCode = 400;
  readonly status = 400;
  readonly expose = true;

  constructor(
    readonly entityType: string,
    readonly operation: string,
    through = '',
  ) {
    super(
      `A reason is required to ${operation === 'softDelete' ? 'soft-delete' : operation} ${entityType}${through}, so nothing was written. Give one with because(), run({ reason }) or the module's "reason" option.`,
    );
  }
}

export function messageOf(error: unknown): string {
  if (typeof error !== 'object' || error === null) return String(error);
  // A refused connection to a host with several addresses has a code and no message.
  const { message, code } = error as { message?: string; code?: string };
  return message || code || 'unknown error';
}
