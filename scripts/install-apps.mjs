// Installs the package as a new user would, into the projects that test/real/apps/*.json describe. With names as
// arguments, it installs only those. The folders are outside the repository, so that nothing is found in its
// node_modules by luck.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';

export const APPS = join(tmpdir(), 'otel-sketch-apps');
export const NODE_PACKAGE = `node-${process.platform}-${process.arch}`;

const DESCRIPTIONS = 'test/real/apps';
const NOT_SOURCE = ['.git', '.cache', 'dist', 'node_modules'];

const exec = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });

function emptyFolder(name) {
  const folder = join(APPS, name);
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  return folder;
}

/** A repository with the work tree as it is, committed or not. */
function gitUrl() {
  const repo = emptyFolder('repo');
  cpSync('.', repo, { recursive: true, filter: (path) => !NOT_SOURCE.includes(basename(path)) });
  exec(repo, 'git', 'init', '--quiet');
  exec(repo, 'git', 'add', '.');
  exec(repo, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-qm', 'copy');
  return `git+file://${repo}`;
}

if (import.meta.filename === process.argv[1]) {
  const all = readdirSync(DESCRIPTIONS).map((file) => basename(file, '.json'));
  const names = process.argv.length > 2 ? process.argv.slice(2) : all;
  mkdirSync(APPS, { recursive: true });
  const tarball = join(APPS, exec('.', 'npm', 'pack', '--silent', '--pack-destination', APPS).trim());
  const { devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));

  /** `tarball` and `git` are this package. A name without a version gets the one that we develop with. */
  const specOf = (name) => {
    if (name === 'tarball') return tarball;
    if (name === 'git') return gitUrl();
    // The package `node` would fetch this binary in an install script.
    if (name.startsWith('node@')) return name.replace('node', NODE_PACKAGE);
    return name in devDependencies ? `${name}@${devDependencies[name]}` : name;
  };
  for (const name of names) {
    // Each list in `installs` is one `npm install`: what npm picks depends on their order.
    const { installs, flags = [] } = JSON.parse(readFileSync(join(DESCRIPTIONS, `${name}.json`), 'utf8'));
    const app = emptyFolder(name);
    writeFileSync(join(app, 'package.json'), '{}');
    for (const packages of installs)
      exec(app, 'npm', 'install', '--prefer-offline', '--loglevel=error', ...flags, ...packages.map(specOf));
  }
}
