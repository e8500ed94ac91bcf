import type { EntityManager } from 'typeorm';
import { idText } from '../context/actor.js';
import { currentScope } from '../context/scope.js';
import {
  anything,
  enforce,
  identifier,
  must,
  nullable,
  record,
  shape,
  text,
  wholeNumber,
} from '../entry/checks.js';
import { eventFacts, type EventDetails } from '../recording/pipeline/event-details.js';
import type { EventRecorder } from '../recording/pipeline/event-recorder.js';
import type { Facts } from '../recording/pipeline/recorder.js';
import { FIELD_CHECKS } from '../recording/pipeline/shaping.js';
import { callFacts } from './call-facts.js';
import { headerPairs } from './headers.js';
import type { CallTarget } from './operation.js';
import { callSecrets } from './redaction/call-secrets.js';

/** A call that the application made by other means. Headers and bodies are stored if given, redacted. */
export interface AuditCall extends EventDetails, CallTarget {
  /** Defaults to the host of the URL. */
  service?: string;
  /** Defaults to GET. */
  method?: string;
  url: string | URL;
  /** 0 if there was no response. */
  statusCode?: number | null;
  durationMs?: number | null;
  /** What was thrown, or a text. */
  error?: unknown;
  /** Replaces the event that the method gives. */
  operation?: string;
  requestHeaders?: object;
  responseHeaders?: object;
  requestBody?: unknown;
  responseBody?: unknown;
  /** Names a transaction begun on a query runner, so that the entry is not waited for inside it. */
  manager?: EntityManager;
}

const { event: _event, entityType: _type, entityId: _id, ...DETAIL_CHECKS } = FIELD_CHECKS;
const headers = must('an object, Headers or pairs', (value) => typeof value === 'object');
const CALL_CHECK = shape(
  {
    service: text,
    method: text,
    url: must(
      'a string or a URL',
      (url) => typeof url === 'string' || typeof (url as URL | null)?.href === 'string',
    ),
    statusCode: nullable(wholeNumber(0, 999)),
    durationMs: nullable(must('a number from 0', (ms) => Number.isFinite(ms) && (ms as number) >= 0)),
    error: anything,
    operation: text,
    entitySet: nullable(text),
    entityKey: nullable(identifier),
    requestHeaders: headers,
    responseHeaders: headers,
    requestBody: anything,
    responseBody: anything,
    manager: record,
    ...DETAIL_CHECKS,
  },
  ['url'],
);

/** How long a caller waits for its entry. After that the entry is still stored, in the background. */
const PATIENCE_MS = 2000;
/** Those whose last wait ran out and whose entries are still not stored. Waiting again would not help. */
const stalled = new WeakSet<EventRecorder>();

function factsOf(call: AuditCall, events: EventRecorder): Facts {
  const { statusCode, error, entitySet, entityKey } = call;
  const failed = (error !== undefined && error !== null && error !== '') || statusCode === 0;
  const facts = callFacts(
    {
      method: call.method ?? 'GET',
      url: String(call.url),
      request: { headers: headerPairs(call.requestHeaders), body: call.requestBody },
      response: { headers: headerPairs(call.responseHeaders), body: call.responseBody },
      statusCode: statusCode ?? 0,
      durationMs: call.durationMs ?? null,
      failure: failed ? { error: error || 'no response' } : undefined,
    },
    { service: call.service, headers: Boolean(call.requestHeaders ?? call.responseHeaders), bodies: true },
    callSecrets(events.recorder.isSecret),
    'recordCall',
  );
  if (entitySet !== undefined) facts.meta.entitySet = entitySet;
  if (entityKey !== undefined) facts.meta.entityKey = idText(entityKey);
  const details = Object.entries(call).filter(
    ([name, value]) => name in DETAIL_CHECKS && value !== undefined,
  );
  return {
    ...facts,
    ...eventFacts(call.operation ?? facts.event, Object.fromEntries(details), 'recordCall'),
    kind: 'call',
    meta: { ...call.meta, ...facts.meta },
  };
}

/** The entry needs a connection of its own, which a caller that holds one must not wait for. */
function holdsConnection({ manager }: AuditCall): boolean {
  const { transactions, lent, shaping } = currentScope();
  return Boolean(shaping || lent?.length || manager?.queryRunner || transactions?.some(({ open }) => open));
}

/** The wait has a limit: the database may be down, or held by a transaction that no scope shows. */
function waitUntilStored(events: EventRecorder): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      stalled.add(events);
      resolve();
    }, PATIENCE_MS);
    const stored = (): void => {
      stalled.delete(events);
      clearTimeout(timer);
      resolve();
    };
    // flush() gives up after some seconds of an outage, while the entries still wait.
    const flush = (): void => void events.flush().then(stored, () => setTimeout(flush, PATIENCE_MS).unref());
    flush();
  });
}

/** Rejects only for wrong input. */
export async function recordCall(events: EventRecorder, call: AuditCall): Promise<void> {
  enforce(CALL_CHECK, call, 'recordCall(call)');
  if (currentScope().suppressed) return;
  events.recordApart(null, factsOf(call, events));
  if (!holdsConnection(call) && !stalled.has(events)) await waitUntilStored(events);
}
