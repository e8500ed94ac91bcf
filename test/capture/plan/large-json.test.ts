import { createHash } from 'node:crypto';
import { jest } from '@jest/globals';
import fc from 'fast-check';
import { Audited, canonicalJson } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { useApp } from '../../support/app.js';

@Entity()
@Audited()
class Report {
  @PrimaryColumn() id: number;
  @Column({ default: 0 }) n: number;
  @Column('simple-json') data: unknown;
}

@Entity()
@Audited({ describe: ({ doc }) => `${(doc.data as unknown[]).length} parts` })
class Described {
  @PrimaryColumn() id: number;
  @Column('simple-json') data: unknown;
}

const FILLER = 'x'.repeat(510_000);

describe('JSON that is too large to store', () => {
  const t = useApp('sqlite', { entities: [Report, Described], audit: { limits: { entryBytes: 100_000 } } });
  const digest = (value: unknown) => {
    const json = canonicalJson(value);
    return {
      $omitted: 'size',
      sha256: createHash('sha256').update(json).digest('hex'),
      size: Buffer.byteLength(json),
    };
  };
  const write = (text: string) =>
    t.manager
      .createQueryBuilder()
      .update(Report)
      .set({ data: () => ':text' })
      .setParameters({ text })
      .execute();
  const stored = async (text: string) => {
    await t.manager.query("REPLACE INTO report VALUES (1, 0, '0')");
    // Triggers record that too.
    await t.take();
    await write(text);
    return (await t.take())[0].newValues!.data;
  };

  test('has the digest of its canonical form, however it is laid out', async () => {
    const property = fc.asyncProperty(
      fc.jsonValue({ stringUnit: 'binary' }),
      fc.nat(2),
      async (value, indent) => {
        expect(await stored(JSON.stringify([value, FILLER], null, indent))).toEqual(digest([value, FILLER]));
      },
    );
    await fc.assert(property, { seed: 7, numRuns: 60 });
  });

  test.each([
    ['{"b":1.50,"a":[1E2,-0,"\\u0041\\/"],"":{}}', { '': {}, a: [100, 0, 'A/'], b: 1.5 }],
    ['12345678901234567890', '12345678901234567890'],
    ['{"a":1,"a":2}', { a: 2 }],
    [
      '{"password":{"a":"}"},"name":"apiKey","value":1}',
      { password: '***REDACTED***', name: 'apiKey', value: '***REDACTED***' },
    ],
  ])('reads %s as smaller JSON is read', async (text, value) => {
    expect(await stored(`[${text},"${FILLER}"]`)).toEqual(digest([value, FILLER]));
  });

  test.each(['01', '{"a":1,}', '{"a":1 2}', 'nul', '1.', '[,]'])(
    'is taken for text if it has %s',
    async (broken) => {
      const text = `[${broken},"${FILLER}"]`;
      expect(await stored(text)).toEqual(digest(text));
    },
  );

  test('is not parsed, and a new order of keys is no change', async () => {
    await stored(`{"a":1,"b":"${FILLER}"}`);
    const parse = jest.spyOn(JSON, 'parse');
    await write(`{"b":"${FILLER}","a":1}`);
    await t.manager.update(Report, 1, { n: 1 });
    await write(`{"b":"${FILLER}","a":2}`);
    const longest = Math.max(...parse.mock.calls.map(([text]) => text.length));
    parse.mockRestore();
    expect(longest).toBeLessThan(FILLER.length);
    expect((await t.take()).map(({ newValues }) => Object.keys(newValues!))).toEqual([['n'], ['data']]);
    expect(await t.query.findDrift(Report)).toEqual([]);
  });

  test.each([
    ['1.5', '1.50', 0],
    ['100', '1e2', 0],
    ['"A"', '"\\u0041"', 0],
    ['[1,2]', '[2,1]', 1],
    ['10', '100', 1],
  ])('from %s to %s gives %d entries', async (from, to, count) => {
    await stored(`["${FILLER}",${from}]`);
    await write(`["${FILLER}", ${to}]`);
    expect(await t.take()).toHaveLength(count);
  });

  test("is there for the application's own code", async () => {
    await t.manager.insert(Described, { id: 1, data: [FILLER, 1] });
    expect(await t.take()).toMatchObject([
      { description: '2 parts', newValues: { data: digest([FILLER, 1]) } },
    ]);
  });
});
