import { oneOf } from '../../entry/checks.js';
import { toCloudEvent } from '../../query/formats/cloud-events.js';
import { toEcs } from '../../query/formats/ecs.js';
import { SINK_OPTION_CHECKS, type ForwardedEntry, type SinkOptions } from '../sink.js';

/** What every built-in sink takes. */
export interface FormattedSinkOptions extends SinkOptions {
  /** `'json'`, the default, is the entry itself; `'ecs'` the Elastic Common Schema; `'cloudevents'` CloudEvents 1.0. */
  format?: 'json' | 'ecs' | 'cloudevents';
}

const FORMATS = { json: (entry: ForwardedEntry) => entry, ecs: toEcs, cloudevents: toCloudEvent };

export const FORMATTED_SINK_CHECKS = { ...SINK_OPTION_CHECKS, format: oneOf(Object.keys(FORMATS)) };

export function formatted(entry: ForwardedEntry, { format = 'json' }: FormattedSinkOptions): object {
  return FORMATS[format](entry);
}
