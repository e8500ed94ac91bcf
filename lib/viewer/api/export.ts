import type { AuditService } from '../../events/audit.service.js';
import type { AuditQueryService } from '../../history/audit-query.service.js';
import type { ExportOptions } from '../../query/export.js';
import { CRITERIA_PARAMETERS, criteriaOf, type Route } from './route.js';

const FILES = {
  csv: { type: 'text/csv', suffix: 'csv' },
  jsonl: { type: 'application/x-ndjson', suffix: 'jsonl' },
  receipts: { type: 'application/x-ndjson', suffix: 'receipts.jsonl' },
};

/** Streams the entries that match. Nothing is sent before the export itself is in the trail. */
export function exportRoute(query: AuditQueryService, audit: AuditService): Route {
  return {
    parameters: [...CRITERIA_PARAMETERS, '$orderby', '$top', 'format', 'delimiter'],
    hasEffects: true,
    async answer(request) {
      const { parameters, access } = request;
      const options = {
        format: parameters.one('format'),
        delimiter: parameters.one('delimiter'),
      } as ExportOptions;
      const { format = 'csv' } = options;
      const limit = parameters.wholeNumber('$top', 1, Number.MAX_SAFE_INTEGER);
      const stream = query.export({ ...criteriaOf(request), limit }, options);
      const chunks: AsyncIterableIterator<Uint8Array> = stream[Symbol.asyncIterator]();
      // A query that fails does so here, while it can still be answered with an error.
      const first = await chunks.next();
      try {
        await audit.record(null, 'audit.exported', {
          severity: 'security',
          description: `Exported audit entries as ${format}`,
          meta: { ...parameters.toJSON(), format },
          tenantId: access.tenantId,
        });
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
