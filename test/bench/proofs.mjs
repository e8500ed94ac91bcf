import { generateCheckpointKeys } from 'nestjs-audit-chain';
import { median, printTable, startWorker, whole, withDatabase } from './harness.mjs';

const KEYS = generateCheckpointKeys('example.com/bench');

/** Each step has a process of its own, so that its peak memory is its own. */
async function step(options, name, ...args) {
  const worker = startWorker('./proofs.worker.mjs');
  try {
    await worker.call('open', options, KEYS);
    return await worker.call(name, ...args);
  } finally {
    await worker.stop();
  }
}

async function measure(options, size) {
  await step(options, 'fill', size);
  return {
    verify: await step(options, 'verify', size),
    build: await step(options, 'build', size),
    ...(await step(options, 'prove', size)),
  };
}

export async function benchProofs({ size, rounds, milliseconds }) {
  const small = await withDatabase('postgres', (options) => measure(options, size / 10));
  const large = await withDatabase('postgres', (options) => measure(options, size));
  const row = (label, value, format) => [
    label,
    format(value(small)),
    format(value(large)),
    (value(large) / value(small)).toFixed(2),
  ];
  const fixed =
    (digits, unit = '') =>
    (number) =>
      number.toFixed(digits) + unit;
  printTable(
    'Proofs, on postgres',
    ['', whole(size / 10), whole(size), 'x'],
    [
      row('verifyChain()', ({ verify }) => verify.seconds, fixed(1, ' s')),
      row('the first treeCheckpoint()', ({ build }) => build.seconds, fixed(1, ' s')),
      row(
        'its rate, of that of verification',
        ({ verify, build }) => verify.seconds / build.seconds,
        fixed(2),
      ),
      row('its peak memory', ({ build }) => build.megabytes, fixed(0, ' MB')),
      row('that of verification', ({ verify }) => verify.megabytes, fixed(0, ' MB')),
      row('bytes of the tree for an entry', ({ bytes }) => bytes, fixed(0)),
      row('prove()', ({ one }) => one * 1000, fixed(2, ' ms')),
      row('verifyReceipt()', ({ check }) => check * 1000, fixed(2, ' ms')),
      row('receipts a second in an export', ({ rate }) => rate, whole),
    ],
  );

  const ratios = await withDatabase('postgres', (plain) =>
    withDatabase('postgres', (proving) => compareWrites([plain, proving], rounds, milliseconds)),
  );
  console.log(
    `\nWith a tree, save() of one new row runs at ${median(ratios).toFixed(2)} of its rate without, checkpoints included.`,
  );
}

/** Two applications take turns, and one of them has a tree. */
async function compareWrites(databases, rounds, milliseconds) {
  const workers = databases.map(() => startWorker('./proofs.worker.mjs'));
  try {
    for (const [at, worker] of workers.entries()) await worker.call('open', databases[at], KEYS, at === 1);
    const ratios = [];
    // The first round warms up.
    for (let round = 0; round <= rounds / 2; round++) {
      const rates = [];
      for (const at of round % 2 ? [0, 1] : [1, 0])
        rates[at] = await workers[at].call('write', milliseconds * 1.5);
      if (round) ratios.push(rates[1] / rates[0]);
    }
    return ratios;
  } finally {
    for (const worker of workers) await worker.stop();
  }
}
