import { createHash, createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { generateCheckpointKeys, openCheckpoint } from 'nestjs-audit-chain';
import { withApp } from '../../support/app.js';
import type { TestApp } from '../../support/app.js';
import { DATABASES, createDatabase } from '../../support/databases.js';
import { secondOpinion } from './export-second-verifier.js';
import type { Trust } from './export-second-verifier.js';
import {
  Customer,
  KEY,
  TOMORROW,
  exportOf,
  fileOf,
  fill,
  lifecycleOf,
  linesOf,
  reasonsOf,
  shop,
  verifyText,
} from './export-support.js';

const sha = (input: unknown[]) => createHash('sha256').update(JSON.stringify(input)).digest('hex');

async function expectBoth(verdict: string, file: string, trust: Trust = {}) {
  const { secrets = {}, checkpoint } = trust;
  const ours = await verifyText(file, {
    keys: Object.entries(secrets).map(([id, secret]) => ({ id, secret })),
    checkpoints: checkpoint && [openCheckpoint(checkpoint.note, [checkpoint.verifierKey])],
  });
  expect(ours.valid ? ['valid'] : reasonsOf(ours)).toContain(verdict);
  expect(secondOpinion(file, trust)).toBe(verdict);
}

describe('the worked example of docs/reference/format.md', () => {
  const page = readFileSync(new URL('../../../docs/reference/format.md', import.meta.url), 'utf8').replaceAll(
    '\r',
    '',
  );
  const example = page.slice(page.indexOf('## Worked example'));
  const [steps, file, note] = [...example.matchAll(/```\w+\n([^]*?)```/g)].map(([, block]) => block);
  const verifierKey = /verifier key\s+`(.+?)`/.exec(example)![1];

  it('has the hashes that it states, and they are those of its export', () => {
    const hashes = steps
      .trim()
      .split('\n\n')
      .map((step) => {
        const [title, input, stated] = step.split('\n');
        const hash = title.includes('HMAC') ? createHmac('sha256', 'example-secret') : createHash('sha256');
        expect(hash.update(input).digest('hex')).toBe(stated);
        return stated;
      });
    const [, entry] = linesOf(file);
    expect(hashes.slice(3)).toEqual([entry.proof.digest, entry.prevHash, entry.hash]);
  });

  it('verifies with its key and its checkpoint', () =>
    expectBoth('valid', file, { secrets: { k1: 'example-secret' }, checkpoint: { note, verifierKey } }));
});

const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
const checkpoints = { signerKey };

/** Erases a part of links 1 and 4, and prunes link 2, which needs a bridge. */
async function eraseAndPrune(t: TestApp) {
  await lifecycleOf(t).erase({ entity: Customer, id: 1, reason: 'T-1' });
  await lifecycleOf(t).prune({ before: TOMORROW, type: 'Report', includeChained: true });
}

describe.each(DATABASES)('a second verifier, on exports from %s,', (name) => {
  it('agrees at each stage of a chain that gets keys, rotates them, and is erased and pruned', async () => {
    const db = await createDatabase(name);
    const next = { id: 'k2', secret: 'zweiter Schlüssel' };
    const secrets = { k1: KEY.secret, k2: next.secret };
    try {
      const note = await withApp(db, shop({ chain: { checkpoints } }), async (t) => {
        await expectBoth('valid', await exportOf(db));
        await fill(t);
        await expectBoth('valid', await exportOf(db));
        return t.chain.checkpoint();
      });
      const trust = { secrets, checkpoint: { note, verifierKey } };
      await withApp(db, shop({ chain: { keys: [KEY] } }), async (t) => {
        await eraseAndPrune(t);
        await expectBoth('valid', await exportOf(db), trust);
      });
      await withApp(db, shop({ chain: { keys: [next, KEY] } }), async (t) => {
        await lifecycleOf(t).erase({ userId: 'ada', allValues: true, reason: 'T-2' });
        await expectBoth('valid', await exportOf(db), trust);
        await lifecycleOf(t).prune({ before: TOMORROW, includeChained: true });
        await expectBoth('valid', await exportOf(db), trust);
        await expectBoth('key_missing', await exportOf(db), { secrets: { k2: next.secret } });
      });
    } finally {
      await db.drop();
    }
  });
});

describe('a second verifier agrees on an export in which', () => {
  let file: string;
  let trust: Trust;
  beforeAll(() =>
    withApp('sqlite', shop({ chain: { checkpoints } }), async (t) => {
      await fill(t);
      await eraseAndPrune(t);
      await t.audit.record(null, 'last');
      trust = { checkpoint: { note: await t.chain.checkpoint(), verifierKey } };
      file = await exportOf(t.db);
    }),
  );

  type Lines = any[];
  const at = (lines: Lines, sequence: number) => lines.find((line) => line.sequence === sequence);
  const remove = (lines: Lines, sequence: number) => lines.splice(lines.indexOf(at(lines, sequence)), 1);
  /** What someone with the file can do on a chain with no keys: link the entries from here on again. */
  function relink(lines: Lines, from: number) {
    let { sequence, hash } = at(lines, from - 1);
    for (const line of lines.slice(lines.indexOf(at(lines, from - 1)) + 1).filter((one) => one.hash)) {
      Object.assign(line, { sequence: ++sequence, prevHash: hash });
      line.hash = hash = sha(['audit-chain/link', null, sequence, line.id, line.proof.digest, hash]);
    }
    lines[0].head = { sequence, hash };
  }

  it.each<[string, string, (lines: Lines) => unknown]>([
    ['nothing is changed', 'valid', () => undefined],
    ['only the context is changed', 'valid', (lines) => (at(lines, 3).context = { note: 'seen' })],
    ['a nested value is changed', 'entry_altered', (lines) => (at(lines, 5).meta['€'][0].a = 'x')],
    [
      'a personal value is changed where it is shown',
      'entry_altered',
      (lines) => (at(lines, 3).newValues.city = 'Oslo'),
    ],
    [
      'the time is changed',
      'entry_altered',
      (lines) => (at(lines, 3).createdAt = '2020-01-01T00:00:00.000Z'),
    ],
    ['a member is added', 'entry_altered', (lines) => (at(lines, 3).approvedBy = 'eve')],
    ['a light entry is changed', 'entry_altered', (lines) => (lines.at(-2).userId = 'eve')],
    ['an id is changed', 'link_altered', (lines) => (at(lines, 3).id = '99')],
    ['two entries are swapped', 'chain_broken', (lines) => lines.splice(3, 2, lines[4], lines[3])],
    ['an entry is removed', 'entry_missing', (lines) => remove(lines, 5)],
    ['the last entry is removed', 'head_mismatch', (lines) => remove(lines, 8)],
    ['the chain id is changed', 'chain_broken', (lines) => (lines[0].chainId = 'another')],
    [
      'the tail is cut off and the header adjusted',
      'checkpoint_mismatch',
      (lines) => (remove(lines, 8), relink(lines, 8)),
    ],
    [
      'an entry is removed and the rest linked again',
      'checkpoint_mismatch',
      (lines) => (remove(lines, 5), relink(lines, 5)),
    ],
    [
      'an entry is copied and linked',
      'entry_copied',
      (lines) => (lines.splice(-3, 0, { ...at(lines, 3), id: '99' }), relink(lines, 9)),
    ],
    [
      'the erasure is taken off the record',
      'erasure_unaccounted',
      (lines) => (remove(lines, 6), relink(lines, 6)),
    ],
    ['the prune is taken off the record', 'entry_missing', (lines) => (remove(lines, 7), relink(lines, 7))],
    [
      'a part is blanked to look erased',
      'erasure_unaccounted',
      (lines) => {
        const line = at(lines, 3);
        const actor = sha(['audit-chain/actor', line.proof.actorSalt, line.ipAddress, line.userAgent]);
        Object.assign(line, { ipAddress: null, userAgent: null, erased: ['actor'] });
        Object.assign(line.proof, { actorSalt: undefined, erased: JSON.stringify({ actor }) });
      },
    ],
  ])('%s: %s', async (_, verdict, tamper) => {
    const lines = linesOf(file);
    tamper(lines);
    lines.at(-1).entries = lines.length - 2;
    await expectBoth(verdict, fileOf(lines), trust);
  });

  it('no link has a key though keys are given', () =>
    expectBoth('key_stripped', file, { secrets: { k1: KEY.secret } }));
});
