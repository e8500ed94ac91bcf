import type { Catalog } from '../../capture/plan/catalog.js';
import type { Checkpoints } from '../../chain/checkpoints/checkpoints.js';
import { entryLine } from '../../chain/export/entry-line.js';
import { ReceiptVerifier } from '../../chain/proofs/receipt.js';
import { dataLine } from '../../chain/report/html.js';
import { EPILOGUE, PROLOGUE, ReportText } from '../../chain/report/report-text.js';
import type { Summary } from '../../chain/report/summary.js';
import { outcomeOf, type ReportOutcome } from '../../chain/report/verify-report.js';
import type { Prover } from '../../chain/tree/prover.js';
import type { VerifyResult } from '../../chain/verification/findings.js';
import { outsideScope } from '../../context/scope.js';
import { callback, shape, text } from '../../entry/checks.js';
import type { StoredEntry } from '../../entry/entry-row.js';
import { AuditInputError } from '../../entry/errors.js';
import type { Subjects } from '../../recording/pipeline/subject.js';
import type { AuditCriteria } from '../criteria.js';
import type { AuditStats } from '../stats.js';
import { Notices, type EntrySource } from './notices.js';
import { ReportScope, type ReportCriteria } from './scope.js';
import { HEADLINES, coverageSection, subjectSection, verdictOf, verificationSection } from './statements.js';

/** What `report()` takes besides the criteria. */
export interface ReportOptions {
  /** The heading. Defaults to "Audit report". */
  title?: string | undefined;
  /** Told what the report holds, once its last line is made. */
  onDone?: (outcome: ReportOutcome) => void;
}

export const REPORT_CHECK = shape({ title: text, onDone: callback });

export interface ReportParts {
  subjects: Subjects;
  catalog: Catalog;
  options: { capture?: 'orm' | 'database' };
  monitor: {
    prover: Prover;
    checkpoints: Checkpoints;
    background: AbortController;
    isAttached: boolean;
    verify(request: { seal: boolean; signal: AbortSignal }): Promise<VerifyResult>;
  };
}

interface ReportSource extends EntrySource {
  stats(criteria: AuditCriteria): Promise<AuditStats>;
}

const joined = (lines: readonly string[]): string => `${lines.join('\n')}\n`;

/** Writes reports, in flat memory. */
export class Reporter {
  private verifying: Promise<VerifyResult> | undefined;

  constructor(
    private readonly parts: ReportParts,
    private readonly source: ReportSource,
    private readonly pages: (criteria: AuditCriteria) => AsyncIterable<StoredEntry[]>,
  ) {}

  /** The criteria have been checked as those of a query. */
  report(criteria: ReportCriteria, options: ReportOptions): AsyncGenerator<string> {
    const { limit, cursor, order, orderBy } = criteria as AuditCriteria;
    if ((limit ?? cursor ?? order ?? orderBy) !== undefined) {
      throw new AuditInputError(
        'A report lists every entry that matches, oldest first. Leave out limit, cursor, order and orderBy.',
      );
    }
    return this.write(new ReportScope(criteria, this.parts.subjects), options);
  }

  /** Whatever can be refused is, before the first line. */
  private async *write(scope: ReportScope, options: ReportOptions): AsyncGenerator<string> {
    const { prover, checkpoints } = this.parts.monitor;
    const { verifierKey } = checkpoints.requireSigner();
    const criteria = { where: scope.conditions, order: 'asc', filter: await this.untilNow() } as const;
    const run = await prover.runDespiteFindings();
    const summary = await this.summary(scope, criteria, options.title);
    const report = new ReportText(new ReceiptVerifier(verifierKey));
    yield joined([...PROLOGUE, ...report.opening(summary)]);
    for await (const page of this.pages(criteria)) {
      const lines = (await run.prove(page)).flatMap((one) =>
        'receipt' in one
          ? report.proven(one.receipt)
          : report.withoutReceipt({ entry: JSON.parse(entryLine(one.entry)) as unknown, lacks: one.lacks }),
      );
      yield joined(lines);
    }
    const closing = report.closing();
    const signature = dataLine('signature', await checkpoints.sign(report.statement()));
    options.onDone?.(outcomeOf(summary, report));
    yield joined([...closing, signature, EPILOGUE]);
  }

  /** Keeps what is recorded meanwhile out of both the counts and the list. */
  private async untilNow(): Promise<string> {
    for await (const { id } of this.source.stream({ limit: 1 })) return `id le ${id}`;
    return 'id le 0';
  }

  private async summary(
    scope: ReportScope,
    criteria: AuditCriteria,
    title = 'Audit report',
  ): Promise<Summary> {
    const { monitor } = this.parts;
    const madeAt = new Date().toISOString();
    // Reports that are asked for at once share one reading of the whole chain.
    const result = await (this.verifying ??= outsideScope(() =>
      monitor.verify({ seal: false, signal: monitor.background.signal }),
    ).finally(() => (this.verifying = undefined)));
    const verdict = verdictOf(result);
    const notices = new Notices(this.source, scope, this.parts.catalog);
    const sections = [
      subjectSection(
        scope,
        await this.source.stats(criteria),
        madeAt,
        monitor.checkpoints.requireSigner().verifierKey,
      ),
      verificationSection(result, scope),
      // A tool may have the entities, but never the module's options.
      coverageSection(monitor.isAttached ? this.parts.catalog : undefined, scope, this.parts.options.capture),
      (await notices.configurations()) ?? [],
      await notices.removals(),
    ].flat();
    return { title, madeAt, verdict, headline: HEADLINES[verdict], sections };
  }
}
