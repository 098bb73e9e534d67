// Runs the plugin's tests on each supported SDK and Node, each in a copy of the project under .cache/.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const PLUGIN = ['otel', 'ending', 'sinks', 'config', 'clients', 'datastreams'];
/** Node 22 and 24 have node:sqlite, which the server then uses. These are the tests that exercise a store most. */
const STORE = ['storage', 'backup', 'room', 'large-requests', 'query', 'forward', 'delete'].map(
  (name) => `server/${name}.test.mjs`,
);
const MATRIX = [
  { sdk: '1.30.1', folders: PLUGIN },
  { sdk: '2.0.0', folders: ['otel', 'sinks', 'clients'] },
  { sdk: '3.1.2', node: '22', folders: ['otel', 'ending', ...STORE.slice(0, 3)] },
  { sdk: '3.1.2', node: '24', folders: [...PLUGIN, ...STORE] },
];

/** A Node of this major version: the one that a variable such as NODE_24 names, or else conda-forge's. */
function nodeOf(major) {
  const own = process.env[`NODE_${major}`];
  if (own) return resolve(own);
  const prefix = resolve('.cache', `node-${major}`);
  const execPath = join(prefix, 'bin/node');
  if (existsSync(execPath)) return execPath;
  const flags = ['--yes', '--quiet', '--prefix', prefix, '--override-channels', '--channel', 'conda-forge'];
  try {
    execFileSync('micromamba', ['create', ...flags, `nodejs=${major}`], { stdio: 'inherit' });
  } catch (cause) {
    throw new Error(`micromamba could not install Node ${major}. Set NODE_${major} to the path of one.`, {
      cause,
    });
  }
  return execPath;
}

/** Installs one cell of the matrix. Returns its folder and its Node. */
export function prepare({ sdk, node }) {
  const cwd = resolve('.cache', `sdk-${sdk}-node-${node ?? 'own'}`);
  mkdirSync(cwd, { recursive: true });
  for (const folder of ['dist', 'test', 'scripts', 'bench']) {
    rmSync(join(cwd, folder), { recursive: true, force: true });
    cpSync(folder, join(cwd, folder), { recursive: true });
  }
  const { scripts: _, peerDependencies: __, ...project } = JSON.parse(readFileSync('package.json', 'utf8'));
  const devDependencies = {
    ...Object.fromEntries(
      Object.entries(project.devDependencies).filter(([name]) =>
        /^(@opentelemetry\/(exporter|otlp)|prom-client)/.test(name),
      ),
    ),
    '@opentelemetry/api': sdk.startsWith('3') ? '~1.10.0' : '~1.9.0',
    '@opentelemetry/sdk-metrics': sdk,
    '@opentelemetry/resources': sdk,
  };
  writeFileSync(join(cwd, 'package.json'), JSON.stringify({ ...project, devDependencies }));
  execFileSync('npm', ['install', '--ignore-scripts', '--legacy-peer-deps', '--loglevel=error'], {
    cwd,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  return { cwd, execPath: node ? nodeOf(node) : process.execPath };
}

if (import.meta.filename === process.argv[1]) {
  for (const cell of MATRIX.filter(({ sdk, node }) => `${sdk}/${node}`.includes(process.argv[2] ?? ''))) {
    const { cwd, execPath } = prepare(cell);
    console.log(`\nSDK ${cell.sdk} on Node ${execFileSync(execPath, ['--version'])}`);
    execFileSync(execPath, ['scripts/test.mjs', ...cell.folders], { cwd, stdio: 'inherit' });
  }
}
