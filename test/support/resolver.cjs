/* eslint-disable @typescript-eslint/no-require-imports -- Jest loads a resolver as CommonJS. */
const { resolve } = require('node:path');

// Fastify's middleware plugin requires path-to-regexp 9, which is ESM only, and Jest on Node 20 cannot
// load that. Version 8 has the same interface. Older versions, which Nest 10 needs, do not.
module.exports = (request, options) => {
  const found = options.defaultResolver(request, options);
  if (request !== 'path-to-regexp' || !options.basedir.includes('middie')) return found;
  return require(resolve(found, '../../package.json')).type === 'module' ? require.resolve(request) : found;
};
