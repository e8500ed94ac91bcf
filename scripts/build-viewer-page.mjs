// Bundles the viewer's page into a module of strings. The package then needs no file of its own at
// run time, so it works as ESM, as CommonJS and inside an application's bundle.
import { realpathSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

const viewer = new URL('../lib/viewer/', import.meta.url);

function bundle(entry) {
  const { outputFiles } = buildSync({
    absWorkingDir: fileURLToPath(new URL('page/', viewer)),
    entryPoints: [entry],
    bundle: true,
    format: 'esm',
    target: ['chrome123', 'firefox120', 'safari17.5'],
    minify: true,
    write: false,
  });
  return JSON.stringify(outputFiles[0].text);
}

/** `scripts/build.mjs` calls this before tsc. */
export default function buildViewerPage() {
  const lines = [
    '// Made from page/ by `node scripts/build-viewer-page.mjs`. Do not edit.',
    `export const SCRIPT: string = ${bundle('main.ts')};`,
    `export const STYLE: string = ${bundle('styles/main.css')};`,
  ];
  writeFileSync(new URL('http/page-assets.generated.ts', viewer), `${lines.join('\n')}\n`);
}

if (import.meta.filename === realpathSync(process.argv[1])) buildViewerPage();
