import { context, trace } from '@opentelemetry/api';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { Invoice, down } from '../forwarding/fixtures.js';
import { withApp } from '../support/app.js';

beforeAll(() => new NodeTracerProvider().register());
afterAll(() => [trace, context].forEach((api) => api.disable()));

function traced(work: () => Promise<unknown>) {
  return trace.getTracer('test').startActiveSpan('work', async (span) => {
    await work();
    const { traceId, spanId } = span.spanContext();
    return { traceId, spanId };
  });
}

describe('the traceId option', () => {
  test.each(['orm', 'database'] as const)("follows OpenTelemetry's spans with capture: '%s'", (capture) =>
    withApp('sqlite', { entities: [Invoice], audit: { traceId: true, capture } }, async (t) => {
      const first = await traced(() => t.manager.insert(Invoice, { id: 1 }));
      const second = await traced(() =>
        t.audit.run({ context: { shop: 1 } }, () => t.audit.record(null, 'noted')),
      );
      await t.manager.insert(Invoice, { id: 2 });
      expect((await t.entries()).map((entry) => entry.context)).toEqual([
        first,
        { shop: 1, ...second },
        null,
      ]);
    }),
  );

  test.each([
    ['is off by default', undefined, null],
    ['may ask another tracer', () => '4711', { traceId: '4711' }],
    ['fails no write', down, null],
  ])('%s', (_, traceId, expected) =>
    withApp('sqlite', { entities: [Invoice], audit: { traceId } }, async (t) => {
      await traced(() => t.manager.insert(Invoice, { id: 1 }));
      expect((await t.entries()).map((entry) => entry.context)).toEqual([expected]);
    }),
  );
});
