import { AsyncLocalStorage } from 'node:async_hooks';
import type { DataSource } from 'typeorm';
import { replace } from '../capture/typeorm/hooks.js';
import { AuditRecordError } from '../entry/errors.js';
import type { EventTrail } from '../events/applications.js';
import type { ServiceClass } from './services.js';
import type { Trail } from './trail.js';

/** What the module provides its services from. */
export interface Backing {
  readonly trail: EventTrail;
  serve(service: ServiceClass): object;
  open?(): Promise<void>;
  /** The application's decorators are connected. */
  ready?(): void;
  close(): Promise<void>;
}

/** Keeps a trail attached whenever its data source is initialized, until the application shuts down. */
export class Attachment implements Backing {
  private undo: (() => void)[] = [];
  /** Set while the data source reconnects. Its store marks the work that is part of that. */
  private reconnecting: AsyncLocalStorage<true> | undefined;
  private hasBeenAttached = false;

  constructor(readonly trail: Trail) {}

  serve(service: ServiceClass): object {
    return new service(this.trail);
  }

  ready(): void {
    this.trail.isReady = true;
    this.trail.sealer.nudge();
  }

  async open(): Promise<void> {
    const { dataSource } = this.trail;
    this.undo = [
      replace(dataSource, 'initialize', (initialize) => () => this.initialize(initialize)),
      replace(dataSource, 'createQueryRunner', (create) => (mode) => {
        this.refuseIfEarly();
        return create.call(dataSource, mode);
      }),
    ];
    try {
      if (dataSource.isInitialized) await this.attach();
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async close(): Promise<void> {
    await this.trail.detach();
    for (const step of this.undo.splice(0)) step();
  }

  private async attach(): Promise<void> {
    await this.trail.attach();
    this.hasBeenAttached = true;
  }

  private async initialize(original: DataSource['initialize']): Promise<DataSource> {
    const { dataSource } = this.trail;
    const connect = async (): Promise<DataSource> => {
      await original.call(dataSource);
      try {
        await this.attach();
      } catch (error) {
        // Left open, it would take writes that nothing records.
        await dataSource.destroy();
        throw error;
      }
      return dataSource;
    };
    if (!this.hasBeenAttached || dataSource.isInitialized || this.reconnecting) return connect();
    const reconnecting = (this.reconnecting = new AsyncLocalStorage());
    try {
      return await reconnecting.run(true, connect);
    } finally {
      reconnecting.disable();
      this.reconnecting = undefined;
    }
  }

  /** TypeORM takes queries as soon as it is connected, and a running application goes on sending them. */
  private refuseIfEarly(): void {
    if (!this.reconnecting || this.reconnecting.getStore()) return;
    throw new AuditRecordError(
      'The data source is being initialized again, so changes cannot be recorded yet. Try again when initialize() has resolved.',
    );
  }
}
