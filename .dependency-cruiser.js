// The layers of docs/architecture.md, from the top. A folder imports from its own row and those below.
const LAYERS = [
  'index.ts|audit.module.ts|wiring',
  'viewer|cli|testing|verify',
  'monitoring',
  'lifecycle|history|forwarding',
  'query',
  'chain',
  'events|calls',
  'capture',
  'recording',
  'storage',
  'context|entry|odata|offline',
];
const DATABASES = 'postgres|mysql|sqlite';
const within = (...names) => `^lib/(${names.join('|')})(/|$)`;

export default {
  forbidden: [
    ...LAYERS.slice(1).map((layer, above) => ({
      name: 'upwards',
      // These two edges wire a trail of their own.
      from: { path: within(layer), pathNot: within('cli', 'testing') },
      to: { path: within(...LAYERS.slice(0, above + 1)) },
    })),
    {
      name: 'into-an-edge',
      from: { path: '^lib/([^/]+)' },
      to: { path: within(LAYERS[1]), pathNot: '^lib/$1/' },
    },
    { name: 'outside-the-layers', from: { path: '^lib/', pathNot: within(...LAYERS) }, to: {} },
    { name: 'file-cycle', from: {}, to: { circular: true } },
    { name: 'folder-cycle', scope: 'folder', from: { path: '^lib/' }, to: { circular: true } },
    {
      name: 'another-database',
      from: { path: `/(${DATABASES})/` },
      to: { path: `^lib/.*/(${DATABASES})/`, pathNot: '/$1/' },
    },
    {
      name: 'database-chosen-again',
      from: { pathNot: `/(${DATABASES})/|^lib/wiring/|^lib/storage/dialects/index` },
      to: { path: `^lib/.*/(${DATABASES})/` },
    },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: { includeOnly: '^lib/', tsPreCompilationDeps: true, tsConfig: { fileName: 'tsconfig.json' } },
};
