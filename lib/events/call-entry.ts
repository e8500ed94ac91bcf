import { idText } from '../context/actor.js';
import { logger } from '../context/logger.js';
import { currentScope } from '../context/scope.js';
import type { AuditOutcome, AuditSeverity, Values } from '../entry/audit-entry.js';
import { isRecord } from '../entry/checks.js';
import { AuditInputError, messageOf } from '../entry/errors.js';
import { fitText } from '../entry/text.js';
import { eventFacts, type EventDetails } from '../recording/pipeline/event-details.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { isThenable } from '../recording/pipeline/shaping.js';
import type { Application } from './applications.js';
import {
  VALUE_CHECKS,
  isComputed,
  type AuditEventCall,
  type DeclaredEvent,
  type EventValues,
} from './event-options.js';
import type { Mark } from './marks.js';

/** How a call ended. */
export interface Ending {
  outcome: AuditOutcome;
  result?: unknown;
  error?: unknown;
  /** The subscriber of an Observable left before it completed. */
  unsubscribed?: true;
}

export const SEVERITY_OF: Record<AuditOutcome, AuditSeverity> = {
  success: 'info',
  failure: 'error',
  denied: 'security',
};

/** An error's message often quotes the request. */
const MESSAGE_LENGTH = 1000;

/** The HTTP status of one of Nest's exceptions, or of an error in the style of http-errors. */
export function statusOf(error: unknown): number | undefined {
  if (!isRecord(error)) return undefined;
  const status =
    typeof error.getStatus === 'function'
      ? (error as { getStatus(): unknown }).getStatus()
      : error.statusCode;
  return typeof status === 'number' ? status : undefined;
}

export function outcomeOfStatus(status: number | undefined): AuditOutcome {
  if (status === 401 || status === 403) return 'denied';
  return status && status < 400 ? 'success' : 'failure';
}

export function failed(error: unknown): Ending {
  return { outcome: outcomeOfStatus(statusOf(error)) === 'denied' ? 'denied' : 'failure', error };
}

export function elapsedSince(start: number): number {
  return Math.round((performance.now() - start) * 1000) / 1000;
}

/** Works the options out for one call. One that fails costs its own value, never the entry. */
class OptionReader {
  readonly problems: Values = {};

  constructor(
    private readonly mark: Mark<DeclaredEvent>,
    private readonly call: AuditEventCall,
  ) {}

  read<Name extends keyof EventValues>(name: Name): EventValues[Name] {
    const option: unknown = this.mark.options[name];
    if (!isComputed(name, option)) return option as EventValues[Name];
    return this.attempt(name, () => {
      const value = option(this.call);
      if (isThenable(value)) {
        value.then(undefined, () => undefined);
        throw new AuditInputError('It returned a promise. Return the value itself.');
      }
      if (name === 'when') return Boolean(value);
      const problem = value === undefined ? undefined : VALUE_CHECKS[name](value, 'Its result');
      if (problem) throw new AuditInputError(problem);
      return value;
    }) as EventValues[Name];
  }

  attempt<T>(name: string, fn: () => T): T | undefined {
    try {
      return fn();
    } catch (error) {
      // After an error there is no result, and the arguments may be anything: `result.id` is bound to fail.
      if (this.call.outcome !== 'success') return undefined;
      this.problems[name] = fitText(messageOf(error), MESSAGE_LENGTH);
      logger.error(
        `"${name}" of @AuditEvent() on ${this.mark.where} failed, so the entry is recorded without it: ${messageOf(error)}`,
      );
      return undefined;
    }
  }
}

/** As opposed to a class, an `EntitySchema` or a name. */
function isInstance(entity: unknown): entity is object {
  return isRecord(entity) && entity['@instanceof'] !== Symbol.for('EntitySchema');
}

function subjectOf(entity: unknown, options: OptionReader, { subjects }: EventRecorder): unknown {
  if (entity === undefined || entity === null) return null;
  const checked = (name: string, subject: unknown): unknown =>
    options.attempt(name, () => subjects.resolve(subject) && subject);
  if (isInstance(entity)) return checked('entity', entity) ?? null;
  return (
    checked('id', { type: entity, id: options.read('id') }) ?? checked('entity', { type: entity }) ?? null
  );
}

function userOf(options: OptionReader): EventDetails | undefined {
  const user = options.read('user');
  return options.attempt('user', () => {
    if (!isRecord(user)) return { userId: idText(user) };
    const { id, type, impersonatorId, tenantId } = user;
    return {
      userId: idText(id),
      userType: idText(type),
      impersonatorId: idText(impersonatorId),
      tenantId: idText(tenantId),
    };
  });
}

function errorMeta({ outcome, error }: Ending): Values {
  if (outcome === 'success' || error === undefined) return {};
  return {
    error: fitText(String(messageOf(error)), MESSAGE_LENGTH),
    errorName: isRecord(error) && typeof error.name === 'string' ? error.name : undefined,
    statusCode: statusOf(error),
  };
}

const DETAILS = Object.keys(VALUE_CHECKS).filter(
  (name): name is keyof EventDetails => !['entity', 'id', 'user', 'when'].includes(name),
);

/** Records a call that has ended. Resolves when its caller may go on, and never rejects. */
export function recordEnding(
  application: Application,
  mark: Mark<DeclaredEvent>,
  ending: Ending & { args: unknown[]; durationMs: number },
): Promise<void> | undefined {
  const { args, result, error, outcome, durationMs, unsubscribed } = ending;
  const options = new OptionReader(mark, {
    args,
    result,
    error,
    outcome,
    request: currentScope().unit?.request,
  });
  if (options.read('when') === false) return undefined;

  const entity = options.read('entity');
  const type = isInstance(entity) ? entity.constructor : entity;
  const { events } = application.trail(mark.options.dataSource, type);
  const subject = subjectOf(entity, options, events);
  const details: EventDetails = { ...userOf(options) };
  for (const name of DETAILS) Object.assign(details, { [name]: options.read(name) ?? details[name] });
  details.outcome ??= outcome;
  details.severity ??= SEVERITY_OF[details.outcome];
  const optionErrors = Object.keys(options.problems).length ? options.problems : undefined;
  const own = Object.entries({ durationMs, unsubscribed, optionErrors, ...errorMeta(ending) });
  details.meta = { ...Object.fromEntries(own.filter(([, value]) => value !== undefined)), ...details.meta };

  const facts = eventFacts(mark.options.event, details, 'AuditEvent');
  if (details.outcome === 'success') return events.recordAlongside(subject, facts);
  events.recordApart(subject, facts);
  return undefined;
}
