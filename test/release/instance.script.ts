// Runs the application on the bundle that it is given, and does what its parent asks.
import { startInstance } from './instance.js';

const bundle = await import(process.argv[2]);
let instance: any;

process.on('message', async ([method, ...args]: [string, any, any]) => {
  if (method === 'start') instance = await startInstance(bundle, ...args);
  process.send!({ result: method === 'start' ? null : await instance[method](...args) });
});
process.on('disconnect', () => process.exit());
process.send!({});
