import { Logger } from '@nestjs/common';
import { printableJson } from '../../chain/export/entry-line.js';
import { enforce, isRecord, must, shape } from '../../entry/checks.js';
import { AuditSetupError } from '../../entry/errors.js';
import { sinkOptions, type AuditSink, type ForwardedEntry } from '../sink.js';
import { FORMATTED_SINK_CHECKS, formatted, type FormattedSinkOptions } from './format.js';

/** What `jsonLinesSink()` uses of a writable stream. */
export interface LineStream {
  write(text: string, done: (error?: Error | null) => void): unknown;
  on(event: 'error', listener: (error: Error) => void): unknown;
}

const OPTIONS_CHECK = shape(FORMATTED_SINK_CHECKS);
const isStream = (value: unknown): boolean =>
  isRecord(value) && typeof value.write === 'function' && typeof value.on === 'function';
const TARGET_CHECK = must(
  'a writable stream, or a function that opens one',
  (value) => typeof value === 'function' || isStream(value),
);
const LOGGER_CHECK = must(
  'an object with a log() method',
  (value) => isRecord(value) && typeof value.log === 'function',
);

function jsonLine(entry: ForwardedEntry, options: FormattedSinkOptions): string {
  return printableJson(JSON.stringify(formatted(entry, options)));
}

/**
 * Writes each entry as a line of JSON, by default to standard output. Given a function, it opens
 * the stream when it first needs it, and again after an error.
 *
 * A batch counts as delivered when the stream has taken it, which for a file does not mean flushed to disk.
 * Nothing more is written until then. It never closes a stream.
 */
export function jsonLinesSink(
  target: LineStream | (() => LineStream) = process.stdout,
  options: FormattedSinkOptions = {},
): AuditSink {
  enforce(TARGET_CHECK, target, 'jsonLinesSink(stream)', AuditSetupError);
  enforce(OPTIONS_CHECK, options, 'jsonLinesSink(options)', AuditSetupError);
  // The callback of write() reports the error. Without a listener it would also end the process.
  const heard = (stream: LineStream): LineStream => {
    stream.on('error', () => undefined);
    return stream;
  };
  const open = typeof target === 'function' ? () => heard(target()) : () => target;
  let stream = typeof target === 'function' ? undefined : heard(target);
  let writing: Promise<void> | undefined;
  return {
    ...sinkOptions(options),
    name: options.name ?? 'json-lines',
    async write(entries, { signal }) {
      // A retry must not pile more into a stream that has not taken the last batch.
      await writing?.catch(() => undefined);
      signal.throwIfAborted();
      const text = entries.map((entry) => `${jsonLine(entry, options)}\n`).join('');
      writing = new Promise((resolve, reject) => {
        (stream ??= open()).write(text, (error) => {
          if (!error) return resolve();
          stream = undefined;
          reject(error);
        });
      });
      await writing;
    },
  };
}

/** Logs each entry as a line of JSON, by default through Nest's logger with the context `AuditTrail`. */
export function loggerSink(
  logger: { log(message: string): unknown } = new Logger('AuditTrail'),
  options: FormattedSinkOptions = {},
): AuditSink {
  enforce(LOGGER_CHECK, logger, 'loggerSink(logger)', AuditSetupError);
  enforce(OPTIONS_CHECK, options, 'loggerSink(options)', AuditSetupError);
  return {
    ...sinkOptions(options),
    name: options.name ?? 'logger',
    async write(entries) {
      for (const entry of entries) await logger.log(jsonLine(entry, options));
    },
  };
}
