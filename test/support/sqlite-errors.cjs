/* eslint-disable @typescript-eslint/no-require-imports -- Jest runs this as CommonJS on every line of Node. */
// The driver's native part outlives a test file and keeps the error class of the first one, whose `Error`
// is another than a later file's. This makes its errors the current file's, as they are in an application.
const Database = require('better-sqlite3');

const database = new Database(':memory:');
try {
  database.prepare('not SQL');
} catch (error) {
  Object.setPrototypeOf(Object.getPrototypeOf(error), Error.prototype);
} finally {
  database.close();
}
