import { execSync } from 'node:child_process';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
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

rmSync('dist', { recursive: true, force: true });
execSync('tsc', { stdio: 'inherit' });
execSync(`tsc --project src/${PAGE}`, { stdio: 'inherit' });
for (const file of ['index.html', 'style.css', 'icon.svg', 'package.json'])
  cpSync(`src/${PAGE}/${file}`, `dist/${PAGE}/${file}`);
writeFileSync(`${WIRE}/worker.json`, JSON.stringify(packWorker()));
packCore();
chmodSync('dist/cli/main.js', 0o755);
