import type { DataSource, EntitySubscriberInterface, QueryRunner } from 'typeorm';

interface Outcome {
  runner: QueryRunner;
  text: string;
  /** The database has carried the statement out, whatever its caller is told. */
  succeeded: boolean;
  stop(): void;
}

/**
 * The TypeORM entity subscriber that the module registers on its data source. It tells a write that
 * failed from one that happened and whose result another subscriber has thrown away.
 */
export class AuditSubscriber implements EntitySubscriberInterface {
  private readonly watched = new Set<Outcome>();

  /** @internal */
  constructor(private readonly dataSource?: DataSource) {}

  // Not `AfterQueryEvent`, which needs a type argument in TypeORM 0.3 and takes none in 1.
  afterQuery({
    queryRunner,
    query,
    success,
  }: {
    queryRunner: QueryRunner;
    query: string;
    success: boolean;
  }): void {
    for (const outcome of this.watched) {
      if (success && outcome.runner === queryRunner && outcome.text === query) outcome.succeeded = true;
    }
  }

  /** Goes first, because a subscriber that throws keeps the event from those after it. @internal */
  register(): void {
    const { subscribers } = this.dataSource!;
    if (subscribers[0] === this) return;
    this.unregister();
    subscribers.unshift(this);
  }

  /** @internal */
  unregister(): void {
    const { subscribers } = this.dataSource!;
    if (subscribers.includes(this)) subscribers.splice(subscribers.indexOf(this), 1);
  }

  /** Whether another subscriber runs in the middle of a query, and may send one itself. @internal */
  hasCompany(): boolean {
    return this.dataSource!.subscribers.some(
      (other) => other !== this && ('beforeQuery' in other || 'afterQuery' in other),
    );
  }

  /** @internal */
  watch(runner: QueryRunner, text: string): Outcome {
    // The list is the application's, which may have changed it.
    this.register();
    const outcome = { runner, text, succeeded: false, stop: () => void this.watched.delete(outcome) };
    this.watched.add(outcome);
    return outcome;
  }
}
