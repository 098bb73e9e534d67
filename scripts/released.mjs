// Builds the last release from this repository's history, for the upgrade tests and the benchmark to compare with.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const COMMIT = 'eea689ea23bfe5110ea01597c40e46352cedae43';
const NAME = COMMIT.slice(0, 7);
const ROOT = fileURLToPath(new URL('..', import.meta.url));
const CACHE = join(ROOT, '.cache');

/**
 * Gives `{ folder, cli }` of the built release, or `{ missing }` with the reason why there is none. It is built once,
 * and uses this checkout's node_modules.
 */
export function released() {
  const folder = join(CACHE, `released-${NAME}`);
  if (!existsSync(folder)) {
    if (spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status !== 0) {
      return {
        missing: `the released commit ${NAME} is not in this checkout's history: clone it whole, or run \`git fetch --unshallow\``,
      };
    }
    buildInto(folder);
  }
  return { folder, cli: join(folder, 'dist/cli/main.js') };
}

/** The folder appears whole or not at all, also when two test files ask for it at once. */
function buildInto(folder) {
  mkdirSync(CACHE, { recursive: true });
  const draft = mkdtempSync(`${folder}-`);
  try {
    const archive = execFileSync('git', ['archive', COMMIT], { cwd: ROOT, maxBuffer: 2 ** 28 });
    execFileSync('tar', ['-x'], { cwd: draft, input: archive });
    const PATH = join(ROOT, 'node_modules/.bin') + delimiter + process.env.PATH;
    execFileSync(process.execPath, ['scripts/build.mjs'], {
      cwd: draft,
      env: { ...process.env, PATH },
      stdio: 'inherit',
    });
    renameSync(draft, folder);
  } catch (error) {
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { folder, missing } = released();
  if (missing) console.error(missing);
  else console.log(folder);
  process.exitCode = missing ? 1 : 0;
}
