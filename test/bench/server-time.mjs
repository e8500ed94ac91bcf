import { readFileSync } from 'node:fs';
import pg from 'pg';

const microseconds = (pid) => Number(readFileSync(`/proc/${pid}/schedstat`, 'utf8').split(' ')[0]) / 1000;

function partOf(text, previous) {
  if (previous === 'sealing' && /^INSERT INTO "audit_logs"/.test(text)) return 'sealing';
  if (/"audit_(logs|record)"\s*\(|"product_history"/.test(text)) return 'trail';
  if (/"audit_\w+"|^BEGIN ISOLATION/.test(text)) return 'sealing';
  if (text === 'COMMIT') return previous === 'sealing' ? 'sealing' : 'trail';
  return 'own';
}

/** PostgreSQL's processor time during `work`. What a backend uses between two statements goes to the first. */
export async function serverTime(work) {
  const { query } = pg.Client.prototype;
  const spent = { own: 0, trail: 0, sealing: 0 };
  const last = new Map();
  const book = (pid) => {
    const [now, before] = [microseconds(pid), last.get(pid)];
    if (before) spent[before.part] += now - before.at;
    return now;
  };
  pg.Client.prototype.query = function (config, ...rest) {
    const pid = this.processID;
    last.set(pid, { at: book(pid), part: partOf(config.text ?? config, last.get(pid)?.part) });
    return query.call(this, config, ...rest);
  };
  try {
    const done = await work();
    for (const pid of last.keys()) book(pid);
    return Object.values(spent).map((time) => time / done);
  } finally {
    pg.Client.prototype.query = query;
  }
}
