import { ExportOvertakenError, exportTrail } from '../../chain/export/export-trail.js';
import { AuditQueryService } from '../../history/audit-query.service.js';
import { typeHint } from '../../history/type-names.js';
import type { AuditCriteria } from '../../query/criteria.js';
import type { ExportOptions } from '../../query/export.js';
import type { Trail } from '../../wiring/trail.js';
import { withTrail } from '../database/open-trail.js';
import { CliError, EXIT, interruption as signal, type ExitCode } from '../io/exit.js';
import { OWNER_ONLY, refuseExisting, refuseSameFile, writeWhole, type Writer } from '../io/files.js';
import { criteriaOf, type FilterFlags } from '../io/filters.js';
import type { CommonFlags } from '../io/flags.js';
import { report, tell, write } from '../io/output.js';
import { withProgress, type OnProgress } from '../io/progress.js';
import { counted, harmless } from '../io/safe-text.js';
import { run as prove } from './prove.js';

export interface ExportFlags extends CommonFlags, FilterFlags {
  output?: string;
  format?: ExportOptions['format'];
  delimiter?: ',' | ';' | 'tab';
  force?: boolean;
}

/** Writes an export, and returns how many entries it has. */
type Exporter = (trail: Trail, to: Writer, onProgress: OnProgress) => Promise<number>;

const ATTEMPTS = 3;

export async function run(flags: ExportFlags): Promise<ExitCode> {
  const file = flags.output === '-' ? undefined : flags.output;
  const format = flags.format ?? (/\.csv$/i.test(file ?? '') ? 'csv' : 'jsonl');
  if (flags.delimiter && format !== 'csv') throw new CliError('--delimiter is for --format csv.');
  if (format === 'receipts') return prove(flags);
  const criteria = criteriaOf(flags);
  const scope = format === 'jsonl' && !Object.keys(criteria).length ? 'chain' : 'entries';
  const exporter = scope === 'chain' ? wholeTrail : selection(criteria, format, flags.delimiter);
  if (file !== undefined && !flags.force) await refuseExisting(file, 'Add --force to replace it.');

  return withTrail(flags, { look: 'export' }, async (trail) => {
    const exportTo = (to: Writer, withBar: boolean): Promise<number> =>
      withProgress('Exporting', withBar && !flags.json, (onProgress) => exporter(trail, to, onProgress));
    if (file === undefined) {
      const { isTTY } = process.stdout;
      if (!(await exportTo(isTTY ? showOnTerminal : write, !isTTY)))
        tell(`The export has no entry. ${(await typeHint(trail, flags.type)) ?? ''}`.trim());
      return EXIT.ok;
    }
    const { type, database } = trail.dataSource.options;
    if (type === 'better-sqlite3') await refuseSameFile(file, database, 'the database itself');
    const entries = await untilNotOvertaken(() => writeWhole(file, OWNER_ONLY, (to) => exportTo(to, true)));
    await report(flags.json, { file, format, scope, entries }, [
      `Exported ${counted(entries)} to "${file}".`,
    ]);
    return EXIT.ok;
  });
}

const wholeTrail: Exporter = async (trail, to, onProgress) =>
  (await exportTrail(trail, { write: to, onProgress, signal })).entries;

function selection(
  criteria: AuditCriteria,
  format: ExportFlags['format'],
  delimiter: ExportFlags['delimiter'],
): Exporter {
  return async (trail, to, onProgress) => {
    const query = new AuditQueryService(trail);
    const options = { format, delimiter: delimiter === 'tab' ? ('\t' as const) : delimiter };
    const total = process.stderr.isTTY ? await query.count(criteria) : 0;
    const countRecords = recordCounter(format);
    let done = 0;
    for await (const chunk of query.export({ ...criteria, order: 'asc' }, options) as AsyncIterable<Buffer>) {
      signal.throwIfAborted();
      await to(chunk);
      onProgress((done = countRecords(chunk)), Math.max(done, total));
    }
    return done;
  };
}

/** Counts what was really written. CSV has a header, and line breaks within quotes. */
function recordCounter(format: ExportFlags['format']): (chunk: Buffer) => number {
  const [quote, newline] = Buffer.from('"\n');
  let [records, quoted] = [format === 'csv' ? -1 : 0, false];
  return (chunk) => {
    for (let at = 0; at < chunk.length; at++) {
      if (chunk[at] === quote && format === 'csv') quoted = !quoted;
      else if (chunk[at] === newline && !quoted) records++;
    }
    return Math.max(records, 0);
  };
}

/** A file gets CSV cells as they are; a terminal must not obey them. */
function showOnTerminal(text: string | Uint8Array): Promise<void> {
  const lines = Buffer.from(text)
    .toString()
    .replace(/^\uFEFF/, '')
    .split(/\r?\n/);
  return write(lines.map(harmless).join('\n'));
}

async function untilNotOvertaken<T>(work: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof ExportOvertakenError) || attempt === ATTEMPTS) throw error;
    }
  }
}
