import { text as readAll } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { ExportOvertakenError } from '../../../lib/chain/export/export-trail.js';
import { useApp, withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase } from '../../support/databases.js';
import {
  Customer,
  KEY,
  TOMORROW,
  exportOf,
  fileOf,
  fill,
  keyedShop,
  lifecycleOf,
  linesOf,
  reasonsOf,
  shop,
  verifyText,
} from './export-support.js';

const keys = [KEY];

async function addCustomers(t: TestApp, from: number, count: number) {
  await t.manager.insert(
    Customer,
    Array.from({ length: count }, (_, at) => ({ id: from + at, plan: 'free', city: 'Oslo' })),
  );
  await t.chain.seal();
}

describe.each(DATABASES)('exporting the whole trail on %s', (name) => {
  it('writes each entry as the query service gives it, between a header and a closing line', () =>
    withApp(name, shop({ chain: { keys, sealIntervalMs: 3_600_000 } }), async (t) => {
      await fill(t);
      await t.audit.record(null, 'late');
      const file = await exportOf(t.db);
      const [header, ...lines] = linesOf(file);

      expect(lines.pop()).toEqual({ end: 'audit-chain-export', entries: 8 });
      expect(lines.map(({ sequence }) => sequence)).toEqual([1, 2, 3, 4, 5, null, null, null]);
      expect(header.head).toEqual({ sequence: 5, hash: lines[4].hash });
      const shown = lines.map(({ proof, ...entry }) => entry).sort((a, b) => a.id - b.id);
      expect(shown).toEqual(JSON.parse(JSON.stringify(await t.entries())));
      expect(file.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u2028\u202e]/u);
      expect(await verifyText(file, { keys })).toMatchObject({
        valid: true,
        scope: 'chain',
        checked: 5,
        waiting: 1,
        light: 2,
        keyedFrom: 1,
      });
    }));

  it('shows one moment while entries are written, erased and pruned', () =>
    withApp(name, keyedShop(), async (t) => {
      await addCustomers(t, 1, 120);
      const during = await exportOf(t.db, async (writes) => {
        if (writes !== 2) return;
        await lifecycleOf(t).erase({ entity: Customer, id: 100, reason: 'T-1' });
        await lifecycleOf(t).prune({ before: TOMORROW, includeChained: true });
        await addCustomers(t, 200, 3);
      });

      expect(await verifyText(during, { keys })).toMatchObject({ valid: true, checked: 120, pruned: 0 });
      expect(await verifyText(await exportOf(t.db), { keys })).toMatchObject({
        valid: true,
        checked: 5,
        pruned: 120,
      });
    }));

  it('carries damage in the database into the file', () =>
    withApp(name, shop(), async (t) => {
      await fill(t);
      await t.dataSource.query("UPDATE audit_logs SET new_values = '{broken' WHERE id = 2");
      await t.dataSource.query('DELETE FROM audit_logs WHERE id = 3');
      const { errors } = await verifyText(await exportOf(t.db));

      expect(errors.map(({ reason, sequence }) => [reason, sequence])).toEqual([
        ['entry_altered', 2],
        ['entry_missing', 3],
      ]);
    }));
});

describe('exporting from SQLite without WAL, where a snapshot would block writers', () => {
  async function withJournal(test: (t: TestApp) => Promise<void>) {
    const db = await createDatabase('sqlite');
    const options = { ...db.options, enableWAL: false } as typeof db.options;
    await withApp({ ...db, options }, keyedShop(), async (t) => {
      await addCustomers(t, 1, 120);
      await test(t);
    }).finally(db.drop);
  }

  it('reads on past the head to the account of an erasure', () =>
    withJournal(async (t) => {
      const erase = () => lifecycleOf(t).erase({ entity: Customer, id: 100, reason: 'T-1' });
      const file = await exportOf(t.db, (writes) => writes === 2 && erase());
      expect(await verifyText(file, { keys })).toMatchObject({ valid: true, checked: 121, erased: 1 });
    }));

  it('keeps an entry that is sealed between the two passes', () =>
    withJournal(async (t) => {
      const file = await exportOf(t.db, (writes) => writes === 3 && addCustomers(t, 200, 1));
      expect(await verifyText(file, { keys })).toMatchObject({ valid: true, checked: 120, waiting: 1 });
    }));

  it('gives up when a prune overtakes it', () =>
    withJournal(async (t) => {
      const prune = () => lifecycleOf(t).prune({ before: TOMORROW, includeChained: true });
      await expect(exportOf(t.db, (writes) => writes === 2 && prune())).rejects.toThrow(ExportOvertakenError);
    }));
});

describe('verifying an export', () => {
  const t = useApp('sqlite', keyedShop());
  let file: string;
  beforeAll(async () => {
    await fill(t);
    file = await exportOf(t.db);
  });
  const reasons = async (text: string) => reasonsOf(await verifyText(text, { keys }));

  it('covers every member of a sealed line but batchId and context', async () => {
    const line = linesOf(file)[4];
    const places = [
      ...Object.keys(line).map((key) => [key]),
      ...Object.keys(line.proof).map((key) => ['proof', key]),
      ['added'],
      ['proof', 'added'],
    ];
    const unnoticed = [];
    for (const place of places) {
      const lines = linesOf(file);
      const [owner, key] = place.length > 1 ? [lines[4].proof, place[1]] : [lines[4], place[0]];
      const old = owner[key];
      if (/^(old|new)Values|meta|context$/.test(key) && typeof old !== 'string')
        owner[key] = { ...old, city: 'Oslo' };
      else if (Array.isArray(old)) owner[key] = ['actor'];
      else owner[key] = { number: 99, boolean: !old }[typeof old as string] ?? `${old}9`;
      if (!(await reasons(fileOf(lines))).length) unnoticed.push(place.join('.'));
    }
    expect(unnoticed).toEqual(['batchId', 'context']);
  });

  it.each([
    ['a repeated key', '"plan":"pro"},"meta"', '"plan":"gold","plan":"pro"},"meta"'],
    ['a repeated key in disguise', '"userId":"ada"', '"user\\u0049d":"eve","userId":"ada"'],
    ['digits that a double loses', '9007199254740992', '9007199254740993'],
    ['a lone surrogate for U+FFFD', '\ufffd', '\\ud800'],
  ])('refuses %s, which another parser would show', async (_, from, to) => {
    expect(file).toContain(from);
    expect(await reasons(file.replace(from, to))).toEqual(['entry_altered']);
  });

  it('notices a file that is cut short anywhere', async () => {
    const lines = file.trim().split('\n');
    for (let kept = 1; kept < lines.length; kept++) {
      const start = lines.slice(0, kept).join('\n');
      expect(await reasons(start)).toContain('entry_missing');
      expect(await reasons(`${start}\n${lines[kept].slice(0, 20)}`)).toContain('entry_missing');
    }
  });

  it('notices a lost header, a lost light entry and lines after the end', async () => {
    const lines = linesOf(file);
    expect(await reasons(fileOf(lines.slice(1)))).toEqual(['entry_missing']);
    expect(await reasons(fileOf(lines.toSpliced(6, 1)))).toEqual(['entry_missing']);
    expect(await reasons(fileOf([...lines, lines[6]]))).toEqual(['entry_missing']);
  });

  it('reports a missing key as that alone', async () => {
    expect(reasonsOf(await verifyText(file))).toEqual(['key_missing']);
  });

  it('says of every entry, light ones too, that the secret may be wrong', async () => {
    const { errors } = await verifyText(file, { keys: [{ ...KEY, secret: 'not the secret of this key' }] });
    const altered = errors.filter(({ reason }) => reason === 'entry_altered');
    expect(altered.some(({ sequence }) => sequence === null)).toBe(true);
    for (const { message } of altered) expect(message).toContain('or the secret given for key "k1" is wrong');
  });

  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  it.each<[string, (text: string) => string | Buffer]>([
    ['a byte order mark', (text) => `\ufeff${text}`],
    ['CRLF and blank lines', (text) => `\r\n${text.replaceAll('\n', '\r\n')}\r\n \r\n`],
    ['CR', (text) => text.replaceAll('\n', '\r')],
    ['no last newline', (text) => text.trim()],
    ['Ctrl-Z at the end', (text) => `${text}\x1a`],
    ['UTF-16LE', (text) => utf16(`\ufeff${text}`)],
    ['UTF-16BE with no mark', (text) => utf16(text).swap16()],
    [
      'members reordered',
      (text) => fileOf(linesOf(text).map((line) => Object.fromEntries(Object.entries(line).reverse()))),
    ],
    [
      'ASCII escapes',
      (text) => text.replace(/[^\0-~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
    ],
  ])('gives the same result with %s, however the bytes arrive', async (_, change) => {
    const expected = await verifyText(file, { keys });
    expect(expected.valid).toBe(true);
    for (const size of [3, 65_536]) expect(await verifyText(change(file), { keys }, size)).toEqual(expected);
  });

  it.each<[string, (text: string) => string | Buffer, RegExp]>([
    ['an empty file', () => '', /is empty/],
    ['blank lines', () => '\ufeff\r\n\r\n', /is empty/],
    ['CSV', () => 'id,createdAt\n1,2', /CSV cannot be verified/],
    ['other JSON Lines', () => '{"level":"info"}\n', /not an export/],
    ['a JSON array', (text) => JSON.stringify(linesOf(text)), /JSON array/],
    ['indented JSON', (text) => JSON.stringify(linesOf(text)[0], null, 2), /indented/],
    ['gzip', (text) => gzipSync(text), /compressed/],
    ['a code page', (text) => Buffer.from(text, 'latin1'), /code page/],
    [
      'UTF-8 that was read as a code page',
      (text) => Buffer.from(text).toString('latin1'),
      /characters of the export were changed/,
    ],
    ['decomposed accents', (text) => text.normalize('NFD'), /normalises/],
    ['a later format', (text) => text.replace('"version":1', '"version":2'), /Upgrade/],
  ])('cannot check %s, and says why', async (_, change, cause) => {
    await expect(verifyText(change(file), { keys })).rejects.toThrow(cause);
  });

  describe('that is a selection', () => {
    const selection = () => readAll(t.query.export({ entityType: Customer }, { format: 'jsonl' }));

    it('checks own hashes in any order, and says that this is all', async () => {
      const text = await selection();
      expect(await verifyText(text, { keys })).toMatchObject({
        valid: true,
        scope: 'entries',
        checked: 3,
        head: null,
      });
      expect(await reasons(text.replace('"pro"', '"gold"'))).toEqual(['entry_altered']);
    });

    it('refuses a checkpoint', async () => {
      const checkpoints = [{ chainId: 'any', sequence: 1, hash: '' }];
      await expect(verifyText(await selection(), { keys, checkpoints })).rejects.toThrow(/whole trail/);
    });

    it('takes no line without a key for one with, unless told where keys began', () =>
      withApp('sqlite', shop(), async (unkeyed) => {
        await fill(unkeyed);
        const line = linesOf(await exportOf(unkeyed.db))[1];
        expect(await reasons(fileOf([line]))).toEqual(['key_stripped']);
        expect(await reasons(fileOf([{ ...line, sequence: null, prevHash: null, hash: null }]))).toEqual([
          'key_stripped',
        ]);
        expect((await verifyText(fileOf([line]), { keys, keyedFrom: 2 })).valid).toBe(true);
      }));
  });
});

it('finds a copy of an entry that lies too far back to remember', () =>
  withApp('sqlite', shop(), async (t) => {
    await t.audit.record(null, 'first');
    await t.dataSource.transaction(async () => {
      for (let count = 0; count < 20_100; count++) await t.audit.record(null, 'filler');
    });
    await t.chain.seal();
    const columns = (
      await t.dataSource.query("SELECT name FROM pragma_table_info('audit_logs') WHERE name <> 'id'")
    )
      .map(({ name }: { name: string }) => name)
      .join();
    await t.dataSource.query(
      `INSERT INTO audit_logs (${columns}) SELECT ${columns} FROM audit_logs WHERE id = 1`,
    );
    await t.dataSource.query('INSERT INTO audit_waiting SELECT MAX(id) FROM audit_logs');
    await t.chain.seal();

    const { errors } = await verifyText(await exportOf(t.db));
    expect(errors).toMatchObject([{ reason: 'entry_copied', sequence: 20_102 }]);
  }));
