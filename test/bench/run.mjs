// npm run bench -- [postgres] [proxy] [mariadb] [sqlite] [scale] [inbox] [children] [proofs] [sealer] [profile]
//                  [--rounds 21] [--ms 500] [--warm 4000] [--size 1000000]
//                  [--subject NAME]... [--operation insert|update|bulk|unaudited]...
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { benchChildren } from './children.mjs';
import { URLS } from './harness.mjs';
import { benchInbox } from './inbox.mjs';
import { installPeers } from './peers/install.js';
import { benchProfile } from './profile.mjs';
import { benchProofs } from './proofs.mjs';
import { benchScale } from './scale.mjs';
import { benchSealer } from './sealer.mjs';
import { benchWrites } from './writes.mjs';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '21' },
    ms: { type: 'string', default: '500' },
    warm: { type: 'string', default: '4000' },
    size: { type: 'string', default: '1000000' },
    subject: { type: 'string', multiple: true },
    operation: { type: 'string', multiple: true },
  },
});
const settings = {
  rounds: Number(values.rounds),
  milliseconds: Number(values.ms),
  warmUpMs: Number(values.warm),
  size: Number(values.size),
  subjects: values.subject && [...new Set(['unaudited', ...values.subject])],
  operations: values.operation,
};

const writes = (target) => () => benchWrites(target, settings);
const SECTIONS = {
  postgres: ['postgres', writes('postgres')],
  proxy: ['postgres', writes('proxy')],
  mariadb: ['mariadb', writes('mariadb')],
  sqlite: ['sqlite', writes('sqlite')],
  sealer: ['postgres', benchSealer],
  scale: ['postgres', () => benchScale(settings)],
  inbox: ['postgres', () => benchInbox(settings)],
  children: ['postgres', () => benchChildren(settings)],
  proofs: ['postgres', () => benchProofs(settings)],
  profile: ['postgres', () => benchProfile(settings)],
};

const unknown = positionals.find((name) => !SECTIONS[name]);
if (unknown)
  throw new Error(`There is no section "${unknown}". Use any of: ${Object.keys(SECTIONS).join(', ')}.`);
installPeers();
console.log(
  `Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB`,
);
for (const name of positionals.length
  ? positionals
  : Object.keys(SECTIONS).filter((key) => key !== 'profile')) {
  const [database, run] = SECTIONS[name];
  if (database === 'sqlite' || URLS[database]) await run();
  else console.log(`\nSkipped ${name}: set AUDIT_TEST_${database.toUpperCase()}_URL.`);
}
