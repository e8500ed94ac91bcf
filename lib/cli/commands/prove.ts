import { printableJson } from '../../chain/export/entry-line.js';
import { AuditQueryService } from '../../history/audit-query.service.js';
import { AuditChainService } from '../../monitoring/audit-chain.service.js';
import type { AuditCriteria } from '../../query/criteria.js';
import type { Trail } from '../../wiring/trail.js';
import { proving, type ProvingFlags, type Written } from '../database/proving.js';
import { CliError, interruption as signal, type ExitCode } from '../io/exit.js';
import { readSmallFile, type Writer } from '../io/files.js';
import { criteriaOf, type FilterFlags } from '../io/filters.js';
import { tell } from '../io/output.js';
import { withProgress } from '../io/progress.js';
import { counted } from '../io/safe-text.js';

export interface ProveFlags extends ProvingFlags, FilterFlags {
  entry?: string[];
  since?: string;
}

const line = (value: object): string => `${printableJson(JSON.stringify(value))}\n`;

export async function run(flags: ProveFlags): Promise<ExitCode> {
  const { entry: ids, since } = flags;
  if (flags.id !== undefined && !flags.type) {
    throw new CliError("--id is a record's id, and needs --type too. For an entry's id, give --entry.");
  }
  const criteria = criteriaOf(flags);
  if ([ids, since, Object.keys(criteria)[0]].filter((choice) => choice !== undefined).length > 1) {
    throw new CliError('Give one of --entry, --since and the filters.');
  }
  const older = since === undefined ? undefined : await readSmallFile(since, `Checkpoint file "${since}"`);

  return proving(flags, undefined, async (trail, to) => {
    const chain = new AuditChainService(trail);
    if (older !== undefined) {
      const proof = await chain.proveConsistency(older);
      await to(line(proof));
      return { result: proof, what: 'the consistency proof' };
    }
    if (!ids) return selection(trail, criteria, to, !flags.json && flags.output !== undefined);
    const receipts = [];
    for (const id of ids) receipts.push(await chain.prove(id));
    await to(receipts.map(line).join(''));
    return written(receipts.length);
  });
}

function written(receipts: number): Written {
  return { result: { receipts }, what: counted(receipts, 'receipt', 'receipts') };
}

async function selection(
  trail: Trail,
  criteria: AuditCriteria,
  to: Writer,
  withBar: boolean,
): Promise<Written> {
  const query = new AuditQueryService(trail);
  const total = await query.count(criteria);
  const light = await query.count({ ...criteria, where: { filter: 'chained eq false' } });
  if (light) tell(`Left out: ${counted(light)} in light mode, which can have no receipt.`);
  if (total === light)
    throw new CliError(
      'No chained entry matches, so there is nothing to prove. "audit-chain log" shows what there is.',
    );
  let done = 0;
  await withProgress('Proving', withBar, async (onProgress) => {
    for await (const chunk of query.export(
      { ...criteria, order: 'asc' },
      { format: 'receipts' },
    ) as AsyncIterable<Buffer>) {
      signal.throwIfAborted();
      await to(chunk);
      for (let at = chunk.indexOf('\n'); at !== -1; at = chunk.indexOf('\n', at + 1)) done++;
      onProgress(done, Math.max(done, total - light));
    }
  });
  return written(done);
}
