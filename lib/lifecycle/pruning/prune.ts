import { Findings } from '../../chain/verification/findings.js';
import { logger } from '../../context/logger.js';
import type { Values } from '../../entry/audit-entry.js';
import type { SinkList } from '../../forwarding/sink.js';
import { tenantsOf } from '../../history/tenant-place.js';
import type { Stamp } from '../../recording/pipeline/recorder.js';
import type { Connection } from '../../storage/dialect.js';
import { ParentTable } from '../../storage/tables/parent-table.js';
import { PruneQueries, type Cutoff, type Extent } from '../../storage/tables/prune-queries.js';
import { refuseIfHidden } from '../../storage/tables/row-security.js';
import { HeldEntries } from '../holds/held-entries.js';
import { entryCount, lastingEntry } from '../removal/lasting-entry.js';
import type { RemovalParts } from '../removal/parts.js';
import { explainingDenial, sealFirst } from '../removal/preconditions.js';
import { Deliveries } from './deliveries.js';
import { Inspector } from './inspector.js';
import { RowReader, oldLinks } from './old-links.js';
import type { PruneOptions, PruneResult } from './prune-options.js';
import { runsOf, type Prunable } from './runs.js';

/** How many entries one transaction deletes while it keeps the sealer waiting. */
const BATCH = 2000;

export interface PrunePlan extends Omit<PruneOptions, 'before' | 'type'> {
  cutoffs: readonly Cutoff[];
  /** Goes into the `meta` of each prune entry. */
  note?: Values;
}

export interface PruneParts extends RemovalParts {
  options: SinkList & { chain?: { keyedFrom?: number } };
}

/** Deletes old entries. Choosing and checking take no lock; only the deleting does. */
export async function prune(parts: PruneParts, plan: PrunePlan): Promise<PruneResult> {
  const result = await explainingDenial(parts, 'prune', () => new Prune(parts, plan).run());
  const { heldBack, refused, errors } = result;
  if (heldBack && !plan.dryRun) {
    logger.warn(
      `Pruning held back ${entryCount(heldBack)} that a sink has not received. Let the sink catch up, or prune with force: true.`,
    );
  }
  if (refused && !plan.dryRun) {
    logger.error(`Pruning refused ${entryCount(refused)} that cannot be verified. ${errors[0]!.message}`);
  }
  return result;
}

class Prune {
  private readonly queries: PruneQueries;
  private readonly stamp: Stamp;
  private readonly findings = new Findings();
  private readonly counts = { deleted: 0, heldBack: 0, held: 0, refused: 0 };
  private light: string[] = [];
  private chained: Prunable[] = [];
  /** A hold has kept a link, so those after it need a bridge. */
  private followsHeld = false;
  private done = 0;
  private total = 0;

  constructor(
    private readonly parts: PruneParts,
    private readonly plan: PrunePlan,
  ) {
    this.queries = new PruneQueries(parts.database, plan.cutoffs);
    const stamp = parts.recorder.stamp();
    const tenants = tenantsOf(plan.tenantId) ?? [parts.catalog.schemas.onlyTenant ?? null];
    // A tenant can read the entry, so it must not be that of whoever happens to be in scope.
    this.stamp = { ...stamp, tenantId: tenants.length === 1 ? tenants[0]! : null };
  }

  async run(): Promise<PruneResult> {
    const { parts, plan, queries } = this;
    const { database } = parts;
    plan.signal?.throwIfAborted();
    await database.read((connection) => refuseIfHidden(database, connection, 'Nothing was pruned'));
    await sealFirst(parts, plan.dryRun ?? false);
    if (!plan.dryRun) await parts.sealer.withHead(({ connection }) => queries.tryDeleting(connection));
    const light = await database.read((connection) => queries.lightExtent(connection));
    const head = await database.read((connection) => parts.chain.head(connection));
    const chained = plan.includeChained
      ? await database.read((connection) => queries.chainedExtent(connection, head?.sequence ?? 0))
      : undefined;
    this.total = (light?.count ?? 0) + (chained?.count ?? 0);
    const deliveries = await Deliveries.read(parts, queries);
    if (light) await this.takeLight(light, deliveries);
    if (chained) await this.takeChained(chained, deliveries);
    await this.commit();
    plan.onProgress?.(this.total, this.total);
    return { ...this.counts, errors: this.findings.summary().errors };
  }

  private async takeLight({ first, last }: Extent, deliveries: Deliveries): Promise<void> {
    const holds = deliveries.hasSinks && !this.plan.force;
    for (let after = String(BigInt(first) - 1n); after !== last;) {
      const { old, through = last } = await this.parts.database.read((connection) =>
        this.queries.lightWindow(connection, after, last),
      );
      if (holds && old.length) await deliveries.readOutbox();
      for (const { id, isWaiting } of old) {
        if (isWaiting || deliveries.isInOutbox(id)) this.counts.heldBack++;
        else if (this.light.push(id) >= BATCH) await this.commit();
      }
      this.advance(old.length);
      after = through;
    }
  }

  private async takeChained(extent: Extent, deliveries: Deliveries): Promise<void> {
    const { parts, counts, findings } = this;
    const reached = this.plan.force ? Infinity : deliveries.reached;
    const inspector = await Inspector.create(parts, findings);
    const reader = new RowReader(parts);
    for await (const window of oldLinks(parts, this.queries, extent)) {
      const delivered = window.filter(({ link }) => link.sequence <= reached);
      counts.heldBack += window.length - delivered.length;
      for await (const page of reader.pages(delivered)) {
        await inspector.prepare(page.flatMap(({ row }) => row ?? []));
        for (const { link, row, isBroken, followsYounger } of page) {
          if (!row) continue;
          if (isBroken)
            findings.add('chain_broken', link, `Link ${link.sequence} does not fit the links beside it.`);
          if (isBroken || !inspector.isSound(link, row)) counts.refused++;
          else
            this.chained.push({
              link,
              digest: row.digest,
              needsBridge: followsYounger || counts.refused > 0,
            });
          if (this.light.length + this.chained.length >= BATCH) await this.commit();
        }
      }
      this.advance(window.length);
    }
  }

  private advance(count: number): void {
    this.done = Math.min(this.total, this.done + count);
    if (this.done < this.total) this.plan.onProgress?.(this.done, this.total);
    this.plan.signal?.throwIfAborted();
  }

  private async commit(): Promise<void> {
    const { light, chained } = this;
    [this.light, this.chained] = [[], []];
    if (!light.length && !chained.length) return;
    if (!this.plan.dryRun) return void (this.counts.deleted += await this.delete(light, chained));
    const free = await this.parts.database.read((connection) => this.withoutHeld(connection, light, chained));
    this.counts.deleted += free.light.length + free.chosen.length;
  }

  private async withoutHeld(
    connection: Connection,
    light: readonly string[],
    chained: readonly Prunable[],
  ): Promise<{ light: string[]; chosen: Prunable[] }> {
    const holds = await HeldEntries.read(this.parts, connection);
    const held = await holds.among(connection, [...light, ...chained.map(({ link }) => link.entryId)]);
    this.counts.held += held.size;
    const chosen = chained.flatMap((each) => {
      if (!held.has(each.link.entryId)) return [this.followsHeld ? { ...each, needsBridge: true } : each];
      this.followsHeld = true;
      return [];
    });
    return { light: light.filter((id) => !held.has(id)), chosen };
  }

  private delete(oldLight: readonly string[], oldChained: readonly Prunable[]): Promise<number> {
    const { parts, queries, plan } = this;
    return parts.sealer.withHead((head) =>
      parts.database.overwriting(head.connection, async () => {
        const { connection } = head;
        const { light, chosen } = await this.withoutHeld(connection, oldLight, oldChained);
        // Another process may have pruned some of them since they were chosen.
        const remaining = await queries.remaining(
          connection,
          chosen.map(({ link }) => link.sequence),
        );
        const chained = chosen.filter(({ link }) => remaining.has(link.sequence));
        const stillLight = await queries.stillLight(connection, light);
        const parents = new ParentTable(parts.database);
        if (await parents.exists(connection))
          await parents.forget(connection, [...stillLight, ...chained.map(({ link }) => link.entryId)]);
        await queries.delete(connection, 'chain', [...remaining]);
        await queries.delete(
          connection,
          'logs',
          chained.map(({ link }) => link.entryId),
        );
        const lightCount = await queries.delete(connection, 'logs', stillLight);
        const deleted = lightCount + chained.length;
        if (!deleted) return 0;
        const meta = {
          ...plan.note,
          ...(plan.force && { forced: true }),
          cutoffs: plan.cutoffs,
          light: lightCount,
          chained: chained.length,
          runs: runsOf(chained),
        };
        const description = `Pruned ${entryCount(deleted)}.`;
        await head.append(lastingEntry(parts.recorder, this.stamp, { event: 'pruned', description, meta }));
        return deleted;
      }),
    );
  }
}
