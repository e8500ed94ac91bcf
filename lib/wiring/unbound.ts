import { AuditSetupError } from '../entry/errors.js';
import { Keyring } from '../entry/keyring.js';
import type { EntryStore } from '../recording/pipeline/entry-store.js';
import { EventRecorder } from '../recording/pipeline/event-recorder.js';
import { Losses } from '../recording/pipeline/losses.js';
import { Recorder } from '../recording/pipeline/recorder.js';
import type { AuditAlterer } from '../recording/pipeline/shaping.js';
import { Subjects } from '../recording/pipeline/subject.js';
import type { Backing } from './attachment.js';
import type { AuditOptions } from './audit-options.js';
import { standIn } from './disabled.js';
import type { ServiceClass } from './services.js';

const refusal = (): AuditSetupError =>
  new AuditSetupError(
    'This needs a data source, and the module has none here. Use the services of the trail that AuditRegistry gives, or those of a request that has one.',
  );

/** Stands for the trail where each request or tenant has its own, and none is at hand. Scopes work, and nothing is dropped in silence. */
export class UnboundTrail implements Backing {
  readonly trail = this;
  readonly losses: Losses;
  readonly recorder: Recorder;
  readonly events: EventRecorder;

  constructor(options: AuditOptions, alterers: AuditAlterer[]) {
    const losses = (this.losses = new Losses(options.onError));
    const done = (): Promise<void> => Promise.resolve();
    const lose = (count: number): Promise<void> => done().then(() => losses.report(refusal(), count));
    const store: EntryStore = {
      transactionId: () => undefined,
      inTransaction: () => done().then(() => losses.handle(refusal(), 1)),
      alongside: () => lose(1),
      apart: (rows) => lose(rows.length),
      waitFor: done,
      track: (work) => work,
      flush: done,
    };
    this.recorder = new Recorder(options, new Keyring(undefined), alterers);
    // An instance is taken for one of no entity, so that its loss is what gets reported.
    const subjects = new Subjects(() => undefined, options);
    const resolve = subjects.resolve.bind(subjects);
    subjects.resolve = () => resolve(null);
    this.events = new EventRecorder(this.recorder, subjects, store);
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  serve(service: ServiceClass): object {
    return standIn(service, this, {}, refusal);
  }
}
