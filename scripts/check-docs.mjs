// Compiles every ```ts block of the manual against the built package, follows its links, and looks
// for public names that it does not mention.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

const OUT = '.cache/docs';
const paths = [
  'README.md',
  ...readdirSync('docs', { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => join('docs', name)),
];
const pages = new Map(paths.map((path) => [path, readFileSync(path, 'utf8')]));
const problems = [];

const anchorsOf = (text) =>
  [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

rmSync(OUT, { recursive: true, force: true });
mkdirSync(OUT, { recursive: true });
for (const [path, text] of pages) {
  for (const { 1: code, index } of text.matchAll(/^ *```ts\n(.*?)^ *```/gms)) {
    const line = text.slice(0, index).split('\n').length;
    // The padding makes the compiler's line numbers those of the page.
    writeFileSync(
      join(OUT, `${basename(path, '.md')}-${line}.ts`),
      `${'\n'.repeat(line)}${code}export {};\n`,
    );
  }
  const prose = text.replace(/```.*?```|`[^`\n]*`/gs, '');
  for (const [link, file, anchor] of prose.matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
    const target = file ? join(dirname(path), file) : path;
    if (!existsSync(target) || (anchor && !anchorsOf(pages.get(target)).includes(anchor)))
      problems.push(`${path}: ${link} leads nowhere.`);
  }
  if (path !== 'README.md' && !pages.get('README.md').includes(`(${path})`))
    problems.push(`README.md does not list ${path}.`);
}

const manual = [...pages.values()].join('\n');
const { name, exports } = JSON.parse(readFileSync('package.json', 'utf8'));
for (const subpath of Object.keys(exports).filter((key) => key !== './package.json')) {
  for (const exported of Object.keys(await import(name + subpath.slice(1)))) {
    if (!new RegExp(`\\b${exported}\\b`).test(manual))
      problems.push(`No page mentions ${exported} of ${name}${subpath.slice(1)}.`);
  }
}

const compilerOptions = { noEmit: true, declaration: false, rootDir: '.', emitDecoratorMetadata: true };
writeFileSync(
  join(OUT, 'tsconfig.json'),
  JSON.stringify({ extends: '../../tsconfig.json', compilerOptions, include: ['.'], exclude: [] }),
);
try {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', OUT], { stdio: 'inherit' });
} catch {
  problems.push('An example does not compile.');
}
for (const problem of problems) console.error(problem);
process.exitCode = problems.length ? 1 : 0;
