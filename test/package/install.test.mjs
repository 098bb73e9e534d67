// Uses the package as a new user gets it. Needs the npm registry, for the dependencies.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT, receiver, run, scratch } from '../support/harness.mjs';

const { devDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const PEERS = ['api', 'sdk-metrics', 'resources'].map((name) => `@opentelemetry/${name}`);
const exec = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

/** The working tree as a repository of its own, so that building it disturbs no other test. */
function repository(folder) {
  const repo = join(folder, 'repo');
  const files = exec(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard', '--deduplicate');
  const deleted = exec(ROOT, 'git', 'ls-files', '--deleted').split('\n');
  for (const file of files.split('\n'))
    if (!deleted.includes(file)) cpSync(join(ROOT, file), join(repo, file));
  exec(repo, 'git', 'init', '--quiet');
  exec(repo, 'git', 'add', '.');
  exec(
    repo,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    'commit',
    '--quiet',
    '-m',
    'copy',
  );
  return repo;
}

const sources = {
  'a git URL': (folder) => `git+file://${repository(folder)}`,
  'the tarball': (folder) => {
    const repo = repository(folder);
    cpSync(join(ROOT, 'dist'), join(repo, 'dist'), { recursive: true });
    exec(repo, 'npm', 'pkg', 'delete', 'scripts.prepare');
    return join(repo, exec(repo, 'npm', 'pack', '--silent').trim());
  },
};

const PROGRAM = `
  import { MeterProvider } from '@opentelemetry/sdk-metrics';
  import { Sketch, SketchMetricReader, type Sink, statsumSink } from 'otel-sketch';
  const sinks: Sink[] = [statsumSink({ endpoint: process.argv[2] })];
  const provider = new MeterProvider({ readers: [new SketchMetricReader({ sinks })] });
  provider.getMeter('app').createHistogram('installed').record(new Sketch().toDDSketch().count + 2);
  // @ts-expect-error The types are real.
  const wrong = () => new SketchMetricReader({ relativeAccuracy: 'high' });
  void provider.shutdown();`;

for (const [name, make] of Object.entries(sources)) {
  test(`installed from ${name}, it exports from ESM and from CommonJS, with types`, async (t) => {
    const folder = scratch(t);
    const app = join(folder, 'app');
    mkdirSync(app);
    writeFileSync(join(app, 'package.json'), '{}');
    const others = [...PEERS, '@types/node'].map((peer) => `${peer}@${devDependencies[peer]}`);
    exec(app, 'npm', 'install', '--prefer-offline', make(folder), ...others);

    for (const file of ['esm.mts', 'common.cts']) writeFileSync(join(app, file), PROGRAM);
    const tsc = join(ROOT, 'node_modules/.bin/tsc');
    const compiled = await run(
      t,
      ['--strict', '--module', 'node16', '--types', 'node', 'esm.mts', 'common.cts'],
      { cwd: app, command: tsc },
    );
    assert.equal(compiled.stdout, '');
    const { url, query } = await receiver(t);
    for (const file of ['esm.mjs', 'common.cjs'])
      assert.equal((await run(t, [file, url], { cwd: app })).stderr, '');
    assert.equal((await query('installed'))[0].sum, 4);
    assert.match(exec(app, 'node_modules/.bin/otel-sketch', '--version'), /^\d+\.\d+\.\d+\n$/);
  });
}
