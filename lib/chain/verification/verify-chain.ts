import { genesisHash } from '../../entry/digest.js';
import type { EntryRow, Link } from '../../entry/entry-row.js';
import type { Keyring } from '../../entry/keyring.js';
import type { Database } from '../../storage/database.js';
import type { ChainChecks } from '../../storage/tables/chain-checks.js';
import type { ChainTable, Head, LinkedRow } from '../../storage/tables/chain-table.js';
import type { EntryTable } from '../../storage/tables/entry-table.js';
import { refuseIfHidden } from '../../storage/tables/row-security.js';
import { ChainWalk, reportRewritten, type Anchor, type WalkPlan } from './chain-walk.js';
import { Findings, type ChainPosition, type VerifyResult } from './findings.js';
import { linkPages } from './link-pages.js';
import { findOutsiders } from './outsiders.js';
import { keysEnabledAt, lookUpErasures } from './system-accounts.js';

export interface VerifierParts {
  database: Database;
  keyring: Keyring;
  chain: ChainTable;
  checks: ChainChecks;
  entries: EntryTable;
}

export interface ChainRequest {
  keyedFrom?: number | undefined;
  /** Places that the chain must still contain. */
  checkpoints?: readonly ChainPosition[];
  /** Only what follows this place is read. */
  since?: ChainPosition | undefined;
  /** How far the last health probe got. The chain must still contain that too. */
  probed?: ChainPosition | undefined;
  /** Looks for entries without a link among this many of the newest only. */
  newestIds?: number;
  /** Given each page of links in turn, for as long as there is no finding. */
  onPage?: (page: readonly LinkedRow[]) => Promise<void>;
  onProgress?: ((done: number, total: number) => void) | undefined;
  signal?: AbortSignal | undefined;
}

/** Verifies the chain in a database, page by page. It holds no snapshot and no lock, so writes go on. */
export async function verifyChain(
  parts: VerifierParts,
  request: ChainRequest,
  findings = new Findings(),
): Promise<VerifyResult> {
  const { database, chain, checks, keyring } = parts;
  const { keyedFrom, signal } = request;
  const head = await database.read((connection) => chain.head(connection));
  if (!head) findings.add('head_mismatch', {}, `Table "${database.tables.prefix}head" has lost its row.`);
  const anchors = anchorsFor(head, request, findings);
  const { since, link: sinceLink } = await resumeAt(parts, head, request.since);
  const start = since ? (sinceLink ?? since) : await beginning(parts, head);
  const walk = new ChainWalk(
    {
      keyring,
      keyedFrom,
      start,
      startIsGone: !!since && !sinceLink,
      anchors,
      lengthAtStart: head?.sequence ?? Infinity,
    },
    findings,
  );

  for await (const page of linkPages(parts, start.sequence)) {
    signal?.throwIfAborted();
    const unsure = page.filter(({ link, row }) => walk.step(link, row));
    if (unsure.length) await findCopies(parts, walk, unsure as { link: Link; row: EntryRow }[]);
    if (request.onPage && findings.summary().valid) await request.onPage(page);
    const done = walk.last.sequence - start.sequence;
    request.onProgress?.(done, Math.max(done, (head?.sequence ?? 0) - start.sequence));
  }
  // An entry that was erased while it waited is sealed after the erasure.
  if (since && walk.erasures.hasOpenBlanks) {
    await lookUpErasures(parts, walk.erasures, keyedFrom ?? (await keysEnabledAt(parts, findings)), findings);
  }
  const counts = walk.finish();
  const { sequence, hash } = walk.last;
  await checkBehind(
    parts,
    anchors.filter((anchor) => anchor.sequence < start.sequence),
    findings,
  );
  await checkHead(parts, walk.last, findings);
  await findOutsiders(parts, findings, await idToScanFrom(parts, since, request.newestIds), signal);
  // Rows that a policy hides look like rows that were removed.
  if (!findings.summary().valid)
    await database.read((connection) => refuseIfHidden(database, connection, 'The chain cannot be verified'));
  const waiting = (await database.read((connection) => checks.backlog(connection))).count;
  return {
    ...findings.summary(),
    ...counts,
    waiting,
    head: head ? { chainId: head.chainId, sequence, hash } : null,
  };
}

/** A place that is not within this chain is no place to start from; its anchor reports it. */
async function resumeAt(
  { database, chain, checks }: VerifierParts,
  head: Head | undefined,
  since: ChainPosition | undefined,
): Promise<{ since?: ChainPosition; link?: Link | null }> {
  if (!since?.sequence || !head || since.chainId !== head.chainId) return {};
  return database.read(async (connection) => {
    if (since.sequence <= head.sequence) return { since, link: await chain.link(connection, since.sequence) };
    const link = await checks.linkAtOrBefore(connection, head.sequence);
    return link ? { since: { chainId: head.chainId, ...link }, link } : {};
  });
}

function idToScanFrom(
  { database, checks }: VerifierParts,
  since: ChainPosition | undefined,
  newestIds: number | undefined,
): Promise<string | undefined> {
  return database.read(async (connection) => {
    if (newestIds) return checks.idBeforeNewest(connection, newestIds);
    return since && (await checks.linkAtOrBefore(connection, since.sequence))?.entryId;
  });
}

/** Anchors before the start of the walk. Whether one whose link is gone was pruned is for a whole walk to say. */
async function checkBehind(
  { database, chain }: VerifierParts,
  anchors: readonly Anchor[],
  findings: Findings,
): Promise<void> {
  for (const anchor of anchors) {
    const link = await database.read((connection) => chain.link(connection, anchor.sequence));
    if (link && link.hash !== anchor.hash) reportRewritten(findings, anchor);
  }
}

async function checkHead(
  { database, chain }: VerifierParts,
  last: WalkPlan['start'],
  findings: Findings,
): Promise<void> {
  const head = await database.read((connection) => chain.head(connection));
  if (!head) return;
  if (head.sequence < last.sequence) {
    const claim =
      head.sequence < 0
        ? 'has no valid sequence number'
        : `says that the chain ends at sequence ${head.sequence}`;
    const message = `The head ${claim}, but it had reached ${last.sequence}.`;
    findings.add('head_mismatch', { sequence: head.sequence + 1 }, message);
  } else if (head.sequence === last.sequence && last.keyId !== undefined && head.keyId !== last.keyId) {
    findings.add('head_mismatch', head, `The head names another key than link ${head.sequence} has.`);
  }
}

async function beginning(
  { database, chain }: VerifierParts,
  head: Head | undefined,
): Promise<WalkPlan['start']> {
  if (head) return { sequence: 0, hash: genesisHash(head.chainId) };
  return {
    sequence: 0,
    hash: (await database.read((connection) => chain.link(connection, 1)))?.prevHash ?? '',
  };
}

function anchorsFor(
  head: Head | undefined,
  { checkpoints = [], since, probed }: ChainRequest,
  findings: Findings,
): Anchor[] {
  const anchors: Anchor[] = head ? [{ by: 'head', sequence: head.sequence, hash: head.hash }] : [];
  if (probed) anchors.push({ by: 'head', name: 'last health probe', ...probed });
  const all = since ? [...checkpoints, since] : checkpoints;
  for (const checkpoint of new Map(
    all.map((one) => [`${one.chainId} ${one.sequence} ${one.hash}`, one]),
  ).values()) {
    if (head && checkpoint.chainId !== head.chainId) {
      const message = `The checkpoint is of chain ${checkpoint.chainId}, and this is another: the chain was replaced, or the checkpoint belongs to another database.`;
      findings.add('checkpoint_mismatch', {}, message);
    } else {
      anchors.push({ by: 'checkpoint', sequence: checkpoint.sequence, hash: checkpoint.hash });
    }
  }
  return anchors;
}

async function findCopies(
  { database, checks }: VerifierParts,
  walk: ChainWalk,
  unsure: readonly { link: Link; row: EntryRow }[],
): Promise<void> {
  const times = [...new Set(unsure.map(({ row }) => row.createdAt))];
  const repeated = await database.read((connection) => checks.repeatedDigests(connection, times));
  for (const { link, row } of unsure) if (repeated.has(row.digest)) walk.copied(link);
}
