import { median, printTable, whole, withDatabase } from './harness.mjs';
import { WARM_UP_MS, withWorkers } from './writes.mjs';

const SUBJECTS = ['unaudited', 'typeorm-history', 'orm', 'database'];
const WORKLOADS = [
  ['one new row', 'insert', 32],
  ['one changed row', 'update', 32],
  ['500 new rows', 'bulk', 1],
];
const PARTS = ['Node', 'Own statements', 'Trail and COMMIT', 'Draining and sealing'];

/** Where the processor time of a `save()` goes. It needs Linux, and the server on this host. */
export function benchProfile({ rounds, milliseconds }) {
  const open = (work) => withDatabase('postgres', work);
  return withWorkers(SUBJECTS, open, async (workers) => {
    const rows = [];
    for (const [title, operation, writers] of WORKLOADS) {
      const runs = Object.fromEntries(SUBJECTS.map((name) => [name, []]));
      for (const name of SUBJECTS) await workers[name].call('rate', operation, writers, WARM_UP_MS);
      for (let round = 0; round < rounds; round++) {
        for (const name of SUBJECTS)
          runs[name].push(await workers[name].call('profile', operation, writers, milliseconds / 2));
      }
      for (const name of SUBJECTS)
        rows.push([title, name, ...PARTS.map((_, at) => whole(median(runs[name].map((run) => run[at]))))]);
    }
    printTable('Microseconds of processor time, on postgres', ['`save()` of', 'Subject', ...PARTS], rows);
  });
}
