import type { ReportOutcome } from '../../chain/report/verify-report.js';
import { AuditQueryService } from '../../history/audit-query.service.js';
import { proving, type ProvingFlags } from '../database/proving.js';
import { CliError, interruption as signal, type ExitCode } from '../io/exit.js';
import { criteriaOf, type FilterFlags } from '../io/filters.js';
import { tell } from '../io/output.js';
import { reportFindings } from '../io/proof-verdict.js';
import { counted } from '../io/safe-text.js';
import { exitCodeFor, findingLines } from '../io/verdict.js';

export interface ReportFlags extends ProvingFlags, FilterFlags {
  title?: string;
}

export function run(flags: ReportFlags): Promise<ExitCode> {
  const criteria = criteriaOf(flags);
  if (flags.output === undefined && process.stdout.isTTY) {
    throw new CliError('A report is an HTML file. Name it, as in --output report.html.');
  }
  return proving(flags, 'A report', async (trail, to) => {
    signal.addEventListener('abort', () => trail.monitor.background.abort());
    let outcome!: ReportOutcome;
    const options = { title: flags.title, onDone: (result: ReportOutcome) => (outcome = result) };
    for await (const chunk of new AuditQueryService(trail).report(
      criteria,
      options,
    ) as AsyncIterable<Buffer>) {
      signal.throwIfAborted();
      await to(chunk);
    }
    const errors = reportFindings(outcome);
    findingLines(errors).forEach(tell);
    const listed = Object.values(outcome.unproven).reduce((sum, count) => sum + count, outcome.checked);
    return { result: outcome, what: `a report on ${counted(listed)}`, code: exitCodeFor(errors) };
  });
}
