// Runs the plugin's tests on each supported SDK and Node, each in a copy of the project under .cache/.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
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
    // The binaries that the package `node` installs.
    ...(node && { [`node-${process.platform}-${process.arch}`]: node }),
  };
  writeFileSync(join(cwd, 'package.json'), JSON.stringify({ ...project, devDependencies }));
  execFileSync('npm', ['install', '--ignore-scripts', '--legacy-peer-deps', '--loglevel=error'], {
    cwd,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  return {
    cwd,
    execPath: node
      ? join(cwd, `node_modules/node-${process.platform}-${process.arch}/bin/node`)
      : process.execPath,
  };
}

if (import.meta.filename === process.argv[1]) {
  for (const cell of MATRIX.filter(({ sdk, node }) => `${sdk}/${node}`.includes(process.argv[2] ?? ''))) {
    const { cwd, execPath } = prepare(cell);
    console.log(`\nSDK ${cell.sdk} on Node ${execFileSync(execPath, ['--version'])}`);
    execFileSync(execPath, ['scripts/test.mjs', ...cell.folders], { cwd, stdio: 'inherit' });
  }
}
