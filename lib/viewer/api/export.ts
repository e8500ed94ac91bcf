import { enforce, oneOf } from '../../entry/checks.js';
import type { AuditService } from '../../events/audit.service.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { AuditChainService } from '../../monitoring/audit-chain.service.js';
import type { ExportOptions } from '../../query/export.js';
import { proving } from './proofs.js';
import { CRITERIA_PARAMETERS, criteriaOf, type Route } from './route.js';

const FILES = {
  csv: { type: 'text/csv', suffix: 'csv' },
  jsonl: { type: 'application/x-ndjson', suffix: 'jsonl' },
  receipts: { type: 'application/x-ndjson', suffix: 'receipts.jsonl' },
  ecs: { type: 'application/x-ndjson', suffix: 'ecs.jsonl' },
  cloudevents: { type: 'application/x-ndjson', suffix: 'cloudevents.jsonl' },
  report: { type: 'text/html', suffix: 'report.html' },
};

/** Streams the entries that match. Nothing is sent before the export itself is in the trail. */
export function exportRoute(query: AuditQueryService, audit: AuditService, chain: AuditChainService): Route {
  return {
    parameters: [...CRITERIA_PARAMETERS, '$orderby', '$top', 'format', 'delimiter'],
    hasEffects: true,
    async answer(request) {
      const { parameters, access } = request;
      const format = (parameters.one('format') ?? 'csv') as keyof typeof FILES;
      enforce(oneOf(Object.keys(FILES)), format, 'format');
      const delimiter = parameters.one('delimiter') as ExportOptions['delimiter'];
      const criteria = {
        ...criteriaOf(request),
        limit: parameters.wholeNumber('$top', 1, Number.MAX_SAFE_INTEGER),
      };
      const stream =
        format === 'report' ? query.report(criteria) : query.export(criteria, { format, delimiter });
      const chunks: AsyncIterableIterator<Uint8Array> = stream[Symbol.asyncIterator]();
      const isProof = format === 'report' || format === 'receipts';
      // A query that fails does so here, while it can still be answered with an error.
      const first = await (isProof ? proving(chain, access, () => chunks.next()) : chunks.next());
      try {
        // The filter may name other tenants than the one that the reader belongs to.
        await audit.run({ tenantId: access.tenantId ?? null }, () =>
          audit.record(null, 'audit.exported', {
            severity: 'security',
            description: `Exported audit entries as ${format}`,
            meta: { ...parameters.toJSON(), format },
            tenantId: access.tenantId,
          }),
        );
      } catch (error) {
        stream.destroy();
        throw error;
      }
      const stamp = new Date().toISOString().replace(/[-:]|\.\d+/g, '');
      return {
        type: FILES[format].type,
        headers: { 'content-disposition': `attachment; filename="audit-${stamp}.${FILES[format].suffix}"` },
        body: resumed(first, chunks),
      };
    },
  };
}

async function* resumed<T>(first: IteratorResult<T>, rest: AsyncIterable<T>): AsyncGenerator<T> {
  if (first.done) return;
  yield first.value;
  yield* rest;
}
