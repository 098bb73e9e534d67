// Fails when a folder of src/ imports against the direction in docs/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';

const direct = {
  sketch: [],
  util: [],
  aggregate: ['sketch', 'util'],
  recording: ['aggregate'],
  encoding: ['aggregate'],
  delivery: ['encoding'],
  settings: ['delivery'],
  sinks: ['settings'],
  config: ['sinks'],
  otel: ['config', 'recording'],
  clients: ['otel'],
  datastreams: ['config'],
  server: ['config'],
  cli: ['clients', 'datastreams', 'server'],
  // index.ts and register.ts: importing the plugin loads nothing of the server.
  top: ['otel'],
};
const reachable = (folder) => [folder, ...direct[folder].flatMap(reachable)];
const folderOf = (path) => (path.includes(sep) ? path.split(sep)[0] : 'top');

const root = process.argv[2] ?? 'src';
for (const file of readdirSync(root, { recursive: true }).filter((name) => name.endsWith('.ts'))) {
  const source = readFileSync(join(root, file), 'utf8');
  for (const [, target] of source.matchAll(/(?:from |import |import\(|require\()'([^']+)'/g)) {
    const from = folderOf(file);
    const allowed = target.startsWith('.')
      ? target.endsWith('/package.json') || reachable(from).includes(folderOf(join(dirname(file), target)))
      : from !== 'sketch' || target === '@datadog/sketches-js';
    if (!allowed) {
      console.error(`${join(root, file)} may not import ${target}`);
      process.exitCode = 1;
    }
  }
}
