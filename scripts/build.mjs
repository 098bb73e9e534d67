import { execSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync } from 'node:fs';

const PAGE = 'server/dashboard/page';

rmSync('dist', { recursive: true, force: true });
execSync('tsc', { stdio: 'inherit' });
execSync(`tsc --project src/${PAGE}`, { stdio: 'inherit' });
for (const file of ['index.html', 'style.css', 'icon.svg'])
  cpSync(`src/${PAGE}/${file}`, `dist/${PAGE}/${file}`);
chmodSync('dist/cli/main.js', 0o755);
