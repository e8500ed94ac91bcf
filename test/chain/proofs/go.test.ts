import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { withApp } from '../../support/app.js';
import { Customer, verifierKey, write } from '../fixtures.js';
import { describeWith, proving, receipts } from './support.js';

// Where Debian's golang-golang-x-mod-dev puts the packages. Nothing is downloaded.
const env = { ...process.env, GO111MODULE: 'off', GOPATH: '/usr/share/gocode', CGO_ENABLED: '0' };
const PROGRAM = fileURLToPath(new URL('./check.go', import.meta.url));

describeWith(
  'go',
  ['list', 'golang.org/x/mod/sumdb/tlog'],
  env,
)("Go's sumdb/tlog and sumdb/note", () => {
  test(
    'accept our checkpoints, receipts and consistency proofs, and no altered one',
    () =>
      withApp('sqlite', proving(), async (t) => {
        await t.manager.save(Customer, { id: 1, email: 'a@example.com', plan: {} });
        await t.audit.run({ userId: 'Zoë 🦊' }, () => write(t, 1));
        const notes: string[] = [];
        const good: object[] = [];
        for (const count of [1, 1, 3, 249, 1, 300]) {
          await write(t, count);
          notes.push(await t.chain.treeCheckpoint());
          good.push(...(await receipts(t)));
          for (const older of notes) good.push({ older, ...(await t.chain.proveConsistency(older)) });
        }
        const receipt = await t.chain.prove(2);
        const proof = await t.chain.proveConsistency(notes[0]);
        const bad = [
          { ...receipt, leaf: receipt.leaf.replace('Zoë', 'Zoe') },
          { ...receipt, tlogProof: receipt.tlogProof.replace('index 1', 'index 0') },
          { ...receipt, tlogProof: receipt.tlogProof.replace('\n557\n', '\n558\n') },
          { ...proof, older: notes[1] },
        ];
        const input = JSON.stringify([...good, ...bad]);
        const verdicts = execFileSync('go', ['run', PROGRAM, verifierKey], { env, input }).toString();
        expect(good).toHaveLength(1105);
        expect(verdicts.trim().split('\n')).toEqual([...good.map(() => 'true'), ...bad.map(() => 'false')]);
      }),
    180_000,
  );
});
