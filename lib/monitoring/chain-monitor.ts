import type { Checkpoint, CheckpointNote } from '../chain/checkpoints/checkpoint.js';
import { Checkpoints } from '../chain/checkpoints/checkpoints.js';
import { CheckpointRefusedError, contradictsCheckpoint } from '../chain/checkpoints/refusal.js';
import { sealIfPossible } from '../chain/sealing/seal-if-possible.js';
import type { Sealer, SealerParts } from '../chain/sealing/sealer.js';
import { Prover } from '../chain/tree/prover.js';
import { Tree } from '../chain/tree/tree.js';
import {
  Findings,
  MOST_ERRORS,
  type ChainPosition,
  type VerifyResult,
} from '../chain/verification/findings.js';
import { verifyChain, type ChainRequest } from '../chain/verification/verify-chain.js';
import { logger } from '../context/logger.js';
import { messageOf } from '../entry/errors.js';
import type { ChainOptions } from './chain-options.js';
import type { IncidentMemory } from './incident-memory.js';
import { Incident } from './incident.js';

export interface NoteRequest extends Pick<ChainRequest, 'onProgress' | 'signal'> {
  /** In place of the store's newest. */
  notes?: readonly CheckpointNote[] | undefined;
  since?: CheckpointNote | undefined;
  seal: boolean;
}

/** How many of the newest links every probe checks, whether it has seen them before or not. */
const RECENT_LINKS = 250;
/** Among how many of the newest entries a probe looks for one that was inserted by hand. */
const RECENT_ENTRIES = 2000;

export interface MonitorParts extends SealerParts {
  sealer: Sealer;
  options: { chain?: ChainOptions; migrate?: boolean };
}

/** What this process knows of one chain. The service, the timers and the health indicator share it. */
export class ChainMonitor {
  readonly incident: Incident;
  /** Ends background work when the trail is detached. */
  background = new AbortController();
  /** How far probes have found the chain sound. */
  probed: ChainPosition | undefined;
  /** When a verification of the whole chain was last clean. */
  verifiedAt: Date | undefined;
  /** When the newest links, and when all of them, were last found sound by any check. */
  readonly soundAt: { newest?: Date; whole?: Date } = {};
  /** Why the last checkpoint could not be signed or saved, until one is. */
  issueFailure: string | undefined;
  /** Set while the trail is attached. A tool that only looks at a trail leaves no note in it. */
  memory: IncidentMemory | undefined;
  readonly checkpoints: Checkpoints;
  readonly tree: Tree;
  readonly prover: Prover;
  /** Stands in for a store that is absent, has been emptied, or lags. */
  private lastSigned: ChainPosition | undefined;

  constructor(private readonly parts: MonitorParts) {
    this.incident = new Incident(parts.options.chain?.alerts);
    const { database, keyring, chain, checks, entries, options } = parts;
    const checkpoints = (this.checkpoints = new Checkpoints(options.chain?.checkpoints, (message) =>
      logger.warn(message),
    ));
    const tree = (this.tree = new Tree({
      database,
      checkpoints,
      migrates: options.migrate ?? database.dataSource.options.synchronize ?? false,
      verify: (request) => this.sincePrevious(request),
      issue: (head) => this.issue(head),
    }));
    const keyedFrom = options.chain?.keyedFrom;
    this.prover = new Prover({ database, keyring, chain, checks, entries, checkpoints, tree, keyedFrom });
  }

  get isAttached(): boolean {
    return this.memory !== undefined;
  }

  async verify({ notes, since: sinceNote, seal, ...request }: NoteRequest): Promise<VerifyResult> {
    const { checkpoints, incident } = this;
    const failuresBefore = incident.failures;
    const findings = new Findings();
    const since = sinceNote === undefined ? undefined : checkpoints.open(sinceNote, findings);
    const opened = notes?.map((note) => checkpoints.open(note, findings)) ?? [
      await checkpoints.newest(findings),
    ];
    // Emptying the store must not end an incident that the checkpoint timer would open again.
    const remembered = notes || !checkpoints.hasStore ? undefined : this.lastSigned;
    if (seal) await sealIfPossible(this.parts);
    const result = await this.walk(
      { ...request, since, checkpoints: present([...opened, remembered]) },
      findings,
    );
    // A caller's own note may be the wrong one, or an old one, so it says nothing of this process's health.
    if (!notes && sinceNote === undefined) {
      if (!result.valid) await this.open(result);
      else if (incident.failures === failuresBefore) await this.recover(result);
    }
    return { ...result, checkpoint: furthest(present([...opened, since])) ?? null };
  }

  /** Verifies what follows the previous checkpoint, and signs the last link that this reached. */
  async checkpoint(force: boolean, signal?: AbortSignal): Promise<string> {
    this.checkpoints.requireSigner();
    const note = await this.tree.alongWithCheckpoint(signal);
    if (note !== undefined) return note;
    const result = await this.sincePrevious({ signal });
    if (result.head && (result.valid || (force && !contradictsCheckpoint(result))))
      return this.issue(result.head);
    await this.open(result);
    throw new CheckpointRefusedError(result);
  }

  async treeCheckpoint(signal?: AbortSignal): Promise<string> {
    try {
      return (await this.tree.extend(signal)).note;
    } catch (error) {
      if (error instanceof CheckpointRefusedError) await this.open(error.result);
      throw error;
    }
  }

  /** Checks the newest links, and all that were sealed since the last probe. It writes nothing but the note of a finding. */
  async probe(): Promise<Checkpoint | undefined> {
    const { database, chain, checks } = this.parts;
    const { signal } = this.background;
    const findings = new Findings();
    const newest = await this.checkpoints.newest(findings);
    await this.followReset();
    const since = await database.read(async (connection) => {
      const head = await chain.head(connection);
      const from = Math.min((head?.sequence ?? 0) - RECENT_LINKS, this.probed?.sequence ?? Infinity);
      const link = await checks.linkAtOrBefore(connection, from);
      return link && { chainId: head!.chainId, ...link };
    });
    const request = {
      since,
      checkpoints: present([newest]),
      probed: this.probed,
      newestIds: RECENT_ENTRIES,
      signal,
    };
    const result = await this.walk(request, findings);
    if (result.valid) {
      this.probed = result.head!;
      this.soundAt.newest = new Date();
      if (!since) this.soundAt.whole = this.soundAt.newest;
    } else {
      await this.open(result);
      this.incident.announce(result, 'part', signal);
    }
    return newest;
  }

  /** The application has done away with the chain, so nothing that was found of it holds. */
  forget(): void {
    this.probed = this.verifiedAt = this.soundAt.whole = this.soundAt.newest = undefined;
    this.incident.close();
  }

  /** Takes up the finding of an earlier process. Returns whether there is one. */
  async recall(): Promise<boolean> {
    const earlier = await this.memory?.recall();
    if (!earlier || this.incident.result || this.verifiedAt) return false;
    this.incident.open(earlier);
    return true;
  }

  /** Confirms a recalled finding, or ends it. */
  async recheck(): Promise<void> {
    const { signal } = this.background;
    const result = await this.verify({ seal: false, signal });
    if (!result.valid) this.incident.announce(result, 'whole', signal);
  }

  /**
   * Tests empty the tables in ways that the module cannot see. Only `synchronize`, which is not for
   * production, makes that expected: elsewhere a chain that a probe has seen must not vanish.
   */
  private async followReset(): Promise<void> {
    const { database, chain, sealer } = this.parts;
    if (!sealer.mayStartChain || !database.dataSource.options.synchronize) return;
    const readHead = (): Promise<ChainPosition | undefined> =>
      database.read((connection) => chain.head(connection));
    const head = (await readHead()) ?? (await sealIfPossible(this.parts).then(readHead));
    if (head && this.probed && head.chainId !== this.probed.chainId) {
      logger.warn(
        'The audit chain is another than at the last probe. With "synchronize" on, that is taken for a reset.',
      );
      this.forget();
    }
  }

  /** A request that names `since`, even as undefined, starts there and not at the previous checkpoint. */
  private async sincePrevious(request: ChainRequest): Promise<VerifyResult> {
    const findings = new Findings();
    const previous = present([await this.checkpoints.newest(findings), this.lastSigned]);
    await sealIfPossible(this.parts);
    return this.walk({ since: furthest(previous), checkpoints: previous, ...request }, findings);
  }

  private async issue(head: ChainPosition): Promise<string> {
    const note = await this.checkpoints.issue(head).catch((error: unknown) => {
      this.issueFailure = `No checkpoint could be made. ${messageOf(error)} (see chain.checkpoints)`;
      throw error;
    });
    this.issueFailure = undefined;
    this.lastSigned = head;
    return note;
  }

  private async open(result: VerifyResult): Promise<void> {
    this.incident.open(result);
    await this.memory?.keep(result);
  }

  private async recover({ head }: VerifyResult): Promise<void> {
    if (this.incident.result) this.probed = head!;
    this.incident.close();
    this.verifiedAt = this.soundAt.whole = this.soundAt.newest = new Date();
    await this.memory?.keep(undefined);
  }

  private async walk(request: ChainRequest, findings: Findings): Promise<VerifyResult> {
    const { parts } = this;
    for (const entryId of await parts.sealer.refusedEntries(MOST_ERRORS)) {
      const message = `Entry ${entryId} has no key though the chain has, so it is not sealed: it was forged, or recorded by an instance without chain.keys${parts.options.chain?.keyedFrom === 1 ? ', which chain.keyedFrom: 1 rules out' : ''}.`;
      findings.add('key_stripped', { entryId }, message);
    }
    return verifyChain(parts, { ...request, keyedFrom: parts.options.chain?.keyedFrom }, findings);
  }
}

function present<T>(items: readonly (T | undefined)[]): T[] {
  return items.filter((item) => item !== undefined);
}

function furthest<T extends ChainPosition>(positions: readonly T[]): T | undefined {
  return positions.toSorted((a, b) => a.sequence - b.sequence).at(-1);
}
