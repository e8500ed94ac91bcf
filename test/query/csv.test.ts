import { text } from 'node:stream/consumers';
import { useApp } from '../support/app.js';

const t = useApp('sqlite');
const meta = { list: [1, -2.5, '=1', ' @a'], note: 'a;=3+3;b,+1' };

beforeAll(() => t.audit.record(null, 'e', { description: 'a;=1,"+2\t-b\n @c', userAgent: 'a;=3+3;b', meta }));

it.each([',', ';', '\t'] as const)('CSV with %j has no formula for a reader of another kind', async (own) => {
  const csv = await text(t.query.export({}, { delimiter: own }));
  for (const other of ',;\t'.replace(own, '')) {
    const cells = csv.split(new RegExp(`[${other}\r\n]`));
    expect(cells.filter((cell) => /^[\s"]*[=+@-]/.test(cell) && cell !== '-2.5')).toEqual([]);
  }
  expect(JSON.parse(/"(\{.*\})"/.exec(csv)![1]!.replaceAll('""', '"'))).toEqual(meta);
});
