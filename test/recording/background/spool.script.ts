// Records calls while the database refuses them, and runs until it is killed.
import { startApp } from '../../support/app.js';
import { KEYS, call, range, refuseEntries } from './queue-fixtures.js';

const [database, spoolDir] = process.argv.slice(2) as [string, string];
const t = await startApp(JSON.parse(database), { audit: { spoolDir, chain: { keys: KEYS } } });
await refuseEntries(t.db);
await call(t, range(1, 700));
setInterval(() => undefined, 1000);
