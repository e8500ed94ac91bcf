import type { DataSource } from 'typeorm';
import type { AuditedEntity } from '../capture/plan/entity-rules.js';
import { logger } from '../context/logger.js';
import { outsideScope } from '../context/scope.js';
import { AuditSetupError } from '../entry/errors.js';
import type { AuditAlterer } from '../recording/pipeline/shaping.js';
import { optionsFor, placeOfTrail, type AttachOptions } from './attach-options.js';
import { Attachment, type Backing } from './attachment.js';
import type { AuditOptions } from './audit-options.js';
import { Binding } from './binding.js';
import { DisabledTrail } from './disabled.js';
import type { AttachedTrail, Attacher } from './registry.js';
import { Trail } from './trail.js';

/** One audited data source. */
export interface Member {
  binding: Binding;
  trail: AttachedTrail;
  opening: Promise<void>;
  /** False while it is being attached, and after its `destroy()`. */
  isCurrent: boolean;
  closing?: Promise<void>;
}

/** Of every module in the process, since a data source can have only one trail. */
const members = new WeakMap<DataSource, Member>();
/** The modules' own trails, by where their tables are. */
const places = new Map<string, Set<Trail>>();

/** The data sources that one module audits. It holds on to none that is closed. */
export class Attachments implements Attacher {
  readonly alterers: AuditAlterer[] = [];
  private readonly open = new Set<Member>();
  private readonly warnings = new Set<string>();
  private own: Member | undefined;
  private ownPlace: string | undefined;
  private isReady = false;
  private isClosed = false;

  constructor(private readonly options: AuditOptions) {}

  /** The data source that the module was imported for. */
  async attachOwn(dataSource: DataSource): Promise<Binding> {
    const trail = new Trail(dataSource, this.options, { alterers: this.alterers, isQuiet: false });
    const place = (this.ownPlace = placeOfTrail(dataSource, this.options));
    const member = (this.own = this.add(dataSource, new Attachment(trail), (isAttached) =>
      share(place, trail, isAttached),
    ));
    await member.opening;
    return member.binding;
  }

  async attach(dataSource: DataSource, given: AttachOptions<never>): Promise<AttachedTrail> {
    return (await this.memberFor(dataSource, given)).trail;
  }

  async memberFor(dataSource: DataSource, given: AttachOptions<never> = {}): Promise<Member> {
    while (members.get(dataSource)?.closing) await members.get(dataSource)!.closing;
    const member = members.get(dataSource) ?? this.add(dataSource, this.backingFor(dataSource, given));
    await member.opening;
    return member;
  }

  of(dataSource: DataSource): AttachedTrail | undefined {
    const member = members.get(dataSource);
    return member?.isCurrent && !member.closing ? member.trail : undefined;
  }

  all(): AttachedTrail[] {
    return [...this.open].flatMap((member) =>
      member === this.own ? [] : (this.of(member.trail.dataSource) ?? []),
    );
  }

  /** The application's decorators are connected. */
  ready(): void {
    this.isReady = true;
    for (const member of new Set([...this.open, this.own])) member?.binding.backing.ready?.();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...new Set([...this.open, this.own])].map(async (member) => member?.trail.detach()));
  }

  private backingFor(dataSource: DataSource, given: AttachOptions<never>): Backing {
    if (this.isClosed)
      throw new AuditSetupError('The application has shut down, so no data source can be attached.');
    const { options, warning } = optionsFor(
      dataSource,
      this.options,
      given,
      (place) => place === this.ownPlace,
    );
    if (warning && this.warnings.size < this.warnings.add(warning).size) logger.warn(warning);
    if (options.enabled === false) return new DisabledTrail(options, dataSource);
    const isListed = ({ entity }: AuditedEntity): boolean => dataSource.hasMetadata(entity);
    const { entities } = this.options;
    // Which of the module's list it has is known only once it is initialized.
    if (entities && !given.entities)
      Object.defineProperty(options, 'entities', { get: () => entities.filter(isListed) });
    const attachment = new Attachment(
      new Trail(dataSource, options, { alterers: this.alterers, isQuiet: true }),
    );
    attachment.trail.isReady = this.isReady;
    return attachment;
  }

  private add(dataSource: DataSource, backing: Backing, onChange?: (isAttached: boolean) => void): Member {
    const binding = new Binding(backing);
    const forget = (): void => {
      this.open.delete(member);
      if (members.get(dataSource) === member) members.delete(dataSource);
    };
    const detach = (): Promise<void> =>
      (member.closing ??= member.opening
        .catch(() => undefined)
        .then(() => backing.close())
        .finally(forget));
    const follow = (isAttached: boolean): void => {
      member.isCurrent = isAttached;
      if (isAttached && this.isReady) backing.ready?.();
      this.open[isAttached ? 'add' : 'delete'](member);
      onChange?.(isAttached);
    };
    const start = async (): Promise<void> => {
      if (backing instanceof Attachment) backing.trail.onChange = follow;
      await backing.open?.();
      member.isCurrent = true;
    };
    const member: Member = {
      binding,
      trail: binding.expose(dataSource, detach),
      isCurrent: false,
      // Its timers and its start-up belong to no request, though one may have caused them.
      opening: outsideScope(start).catch((error: unknown) => {
        forget();
        throw error;
      }),
    };
    members.set(dataSource, member);
    if (dataSource.isInitialized && backing instanceof Attachment) this.open.add(member);
    return member;
  }
}

/** Data sources with different schemas and the same audit tables are those of tenants. */
function share(place: string, trail: Trail, isAttached: boolean): void {
  const trails = places.get(place) ?? new Set();
  trails[isAttached ? 'add' : 'delete'](trail);
  if (trails.size) places.set(place, trails);
  else places.delete(place);
  const schemas = new Set(
    [...trails].map(({ dataSource }) => (dataSource.options as { schema?: string }).schema),
  );
  if (schemas.size > 1) for (const each of trails) each.schemas.isOneOfMany = true;
}
