import type { DataSource, EntityMetadata } from 'typeorm';
import { logger } from '../../context/logger.js';
import { AuditSetupError, messageOf } from '../../entry/errors.js';
import type { Catalog } from './catalog.js';

/** What a plan takes from an entity's metadata, as far as applications are known to change it. */
type Basis = Pick<EntityMetadata, 'tablePath' | 'columns'> & { metadata: EntityMetadata; width: number };

function basisOf(metadata: EntityMetadata): Basis {
  return {
    metadata,
    tablePath: metadata.tablePath,
    columns: metadata.columns,
    width: metadata.columns.length,
  };
}

function holds(basis: Basis | undefined, metadata: EntityMetadata): boolean {
  const { tablePath, columns } = metadata;
  return (
    basis?.metadata === metadata &&
    basis.tablePath === tablePath &&
    basis.columns === columns &&
    basis.width === columns.length
  );
}

/**
 * Keeps the catalog in step with the data source. Applications add entities with `buildMetadatas()`,
 * and point one at another table by setting its `tablePath`. TypeORM announces neither.
 */
export class Plans {
  /** Told when the catalog has been made anew. */
  onChange: (() => void) | undefined;
  private catalog: Catalog | undefined;
  private bases: Basis[] = [];
  private readonly said = new Set<string>();

  constructor(
    private readonly dataSource: DataSource,
    private readonly plan: () => Catalog,
  ) {}

  get current(): Catalog {
    const { isInitialized, entityMetadatas } = this.dataSource;
    if (!isInitialized) {
      throw new AuditSetupError('The data source is not initialized. Call its initialize() first.');
    }
    if (!this.catalog) return this.fresh();
    const { bases } = this;
    const isCurrent =
      bases.length === entityMetadatas.length && entityMetadatas.every((each, at) => holds(bases[at], each));
    if (!isCurrent) this.follow();
    return this.catalog;
  }

  /** Plans from scratch, and throws if the entities or the options do not allow it. */
  fresh(): Catalog {
    this.catalog = this.plan();
    this.bases = this.dataSource.entityMetadatas.map(basisOf);
    return this.catalog;
  }

  /** Logs a warning unless it has been given before. */
  warn(message: string): void {
    if (this.said.size < this.said.add(message).size) logger.warn(message);
  }

  private follow(): void {
    const { entityMetadatas } = this.dataSource;
    const moved = this.bases.filter(({ metadata, tablePath }) => metadata.tablePath !== tablePath);
    try {
      const { entities } = this.fresh();
      for (const { metadata } of moved) {
        if (!entities.get(metadata)?.rules.audited) continue;
        this.warn(
          `${metadata.name} has been pointed at another table. Its changes are recorded there too, in the same history. If the tables hold different records, give their entries a tenantId.`,
        );
      }
    } catch (error) {
      // The application is running, and its other tables have no part in this.
      this.bases = entityMetadatas.map(basisOf);
      const unplanned = entityMetadatas.filter(({ tablePath }) => !this.catalog!.table(tablePath));
      const names = unplanned.map(({ name }) => name).join(', ') || 'new columns';
      logger.error(
        `The entities have changed, and the module keeps to the earlier ones, so changes to ${names} are not recorded: ${messageOf(error)}`,
      );
      return;
    }
    this.onChange?.();
  }
}
