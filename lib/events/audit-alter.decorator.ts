import { enforce, shape, text } from '../entry/checks.js';
import { Marks } from './marks.js';

/** The options of `@AuditAlter()`. */
export interface AuditAlterOptions {
  /** Sees only the drafts of this data source. By default it sees those of all. */
  dataSource?: string;
}

export const ALTER_MARKS = new Marks<AuditAlterOptions>('@AuditAlter()');

/**
 * Shows a provider's method every `AuditDraft`, after the custom logger and before redaction. The
 * method may change the draft, return another, or return `null` to drop it.
 *
 * The alterers of one class run in the order they are declared. They are in place before any `onModuleInit`
 * and before a microservice takes messages, but not yet while provider factories run. Those of a lazily
 * loaded module apply once `load()` has resolved.
 */
export function AuditAlter(options: AuditAlterOptions = {}): MethodDecorator {
  enforce(shape({ dataSource: text }), options, '@AuditAlter() options');
  return (target, key, descriptor) => void ALTER_MARKS.add(target, key, descriptor, options);
}
