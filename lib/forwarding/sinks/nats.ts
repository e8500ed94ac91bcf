import { logger } from '../../context/logger.js';
import { enforce, isRecord, must, shape } from '../../entry/checks.js';
import { AuditError, AuditSetupError, messageOf } from '../../entry/errors.js';
import { sinkOptions, withoutValues, type AuditSink, type ForwardedEntry } from '../sink.js';
import { FORMATTED_SINK_CHECKS, formatted, type FormattedSinkOptions } from './format.js';

/** What `natsSink()` uses of the client that `jetstream(connection)` from @nats-io/jetstream returns. */
export interface JetStreamPublisher {
  publish(subject: string, payload: Uint8Array, options: { msgID: string }): Promise<{ stream: string }>;
}

/** What `natsSink()` takes. Its `batchSize` defaults to 100. */
export interface NatsSinkOptions extends FormattedSinkOptions {
  /** The client, or a function that gives it. That is called for each delivery, so it may connect late. */
  jetstream: JetStreamPublisher | (() => JetStreamPublisher | Promise<JetStreamPublisher>);
  /** A subject that a stream stores. Defaults to `audit.entries`. */
  subject?: string | ((entry: ForwardedEntry) => string);
}

/** A space or a line break would end the subject in the protocol, and start something else. */
const isSubject = (value: unknown): value is string =>
  typeof value === 'string' &&
  value.length <= 1024 &&
  value.split('.').every((token) => /^[^\s\p{C}*>]+$/u.test(token));

const SUBJECT = 'a NATS subject without spaces or wildcards';
const OPTIONS_CHECK = shape(
  {
    ...FORMATTED_SINK_CHECKS,
    jetstream: must(
      'what jetstream(connection) returns, or a function that gives it',
      (value) =>
        typeof value === 'function' ||
        // A connection has a publish() too, but that one waits for no acknowledgement.
        (isRecord(value) && typeof value.publish === 'function' && !('subscribe' in value)),
    ),
    subject: must(`${SUBJECT}, or a function`, (value) => typeof value === 'function' || isSubject(value)),
  },
  ['jetstream'],
);

/** The client's refusal for the server's `max_payload`, and the server's for the stream's `max_msg_size`. */
const TOO_LARGE = /max_payload|message size exceeds maximum/i;

/**
 * Publishes each entry to JetStream, with its `uid` as the message id, so that the stream drops repeats.
 *
 * - Each entry is one message, with its `uid` as `Nats-Msg-Id`. The stream drops repeats within its
 *   `duplicate_window`.
 * - Each message is acknowledged before the next is sent, which keeps the order and costs a round trip an
 *   entry.
 * - An entry above the server's `max_payload` or the stream's `max_msg_size` is published with
 *   `truncated: true`, and with null for `oldValues`, `newValues`, `meta`, `context` and `description`. A
 *   warning names it. The whole entry is in the database.
 */
export function natsSink(options: NatsSinkOptions): AuditSink {
  enforce(OPTIONS_CHECK, options, 'natsSink(options)', AuditSetupError);
  const { jetstream, subject = 'audit.entries' } = options;

  async function publish(client: JetStreamPublisher, entry: ForwardedEntry): Promise<void> {
    const to = typeof subject === 'function' ? subject(entry) : subject;
    if (!isSubject(to)) throw new AuditError(`The "subject" function must return ${SUBJECT}.`);
    const send = async (message: ForwardedEntry): Promise<void> => {
      const payload = Buffer.from(JSON.stringify(formatted(message, options)));
      const ack = await client.publish(to, payload, { msgID: entry.uid });
      if (!ack?.stream)
        throw new AuditError('There was no acknowledgement. Give natsSink() a JetStream client.');
    };
    try {
      await send(entry);
    } catch (error) {
      const message = messageOf(error);
      if (!TOO_LARGE.test(message)) {
        const hint = /not enabled|no responders|^503$/i.test(message)
          ? ' Check that a stream stores it.'
          : '';
        throw new AuditError(`NATS did not accept subject "${to}": ${message}.${hint}`, { cause: error });
      }
      // It would never fit, and would hold up every entry after it.
      await send(withoutValues(entry));
      logger.warn(
        `Entry ${entry.id} is too large for NATS, and was published without its values. Raise max_payload or the stream's max_msg_size, or lower limits.entryBytes.`,
      );
    }
  }

  return {
    ...sinkOptions(options),
    name: options.name ?? 'nats',
    batchSize: options.batchSize ?? 100,
    async write(entries, { signal }) {
      const client = typeof jetstream === 'function' ? await jetstream() : jetstream;
      // One at a time: if a later one were stored while an earlier one failed, the stream would be out of order.
      for (const entry of entries) {
        signal.throwIfAborted();
        await publish(client, entry);
      }
    },
  };
}
