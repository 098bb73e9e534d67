import { execSync } from 'node:child_process';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, normalize } from 'node:path';
import { packCore } from './pack-core.mjs';

const PAGE = 'server/dashboard/page';
const WIRE = 'dist/delivery/wire';

/** The worker that sends at exit, with its modules, as one text. Bundlers and minifiers leave a text as it is. */
function packWorker() {
  const modules = readdirSync(WIRE)
    .filter((file) => file.endsWith('.js'))
    .map(
      (file) => `'./${file.slice(0, -3)}'(exports, require) {\n${readFileSync(`${WIRE}/${file}`, 'utf8')}}`,
    );
  return `const modules = {\n${modules.join(',\n')}};
    function load(name) {
      if (!modules[name]) return process.getBuiltinModule(name);
      const exports = {};
      modules[name](exports, load);
      return exports;
    }
    load('./worker');`;
}

/** Removes the declarations that no entry point leads to. The package with its dependencies must stay under 10 MB. */
function pruneDeclarations() {
  const { exports: entries } = JSON.parse(readFileSync('package.json', 'utf8'));
  const reached = new Set(Object.values(entries).flatMap(({ types }) => (types ? normalize(types) : [])));
  for (const file of reached) {
    for (const [, path] of readFileSync(file, 'utf8').matchAll(/(?:from |import[ (])['"](\.[^'"]*)['"]/g))
      reached.add(join(dirname(file), `${path}.d.ts`));
  }
  for (const file of readdirSync('dist', { recursive: true }).map((each) => join('dist', each)))
    if (file.endsWith('.d.ts') && !reached.has(file)) rmSync(file);
}

rmSync('dist', { recursive: true, force: true });
execSync('tsc', { stdio: 'inherit' });
execSync(`tsc --project src/${PAGE}`, { stdio: 'inherit' });
for (const file of ['index.html', 'style.css', 'icon.svg', 'package.json'])
  cpSync(`src/${PAGE}/${file}`, `dist/${PAGE}/${file}`);
writeFileSync(`${WIRE}/worker.json`, JSON.stringify(packWorker()));
packCore();
pruneDeclarations();
// A tenth of that package, which therefore need not be installed.
for (const file of ['dist/uPlot.iife.min.js', 'dist/uPlot.min.css', 'LICENSE'])
  cpSync(
    `node_modules/uplot/${file}`,
    `dist/${PAGE}/${file.replace('dist/', '').replace('LICENSE', 'uPlot.LICENSE')}`,
  );
chmodSync('dist/cli/main.js', 0o755);
