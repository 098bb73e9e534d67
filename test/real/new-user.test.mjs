// The package as scripts/install-apps.mjs has installed it into empty projects.
import assert from 'node:assert/strict';
import { lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { APPS } from '../../scripts/install-apps.mjs';
import { backend, call, ROOT, receiver, run, start } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { firstSteps } from './manual.mjs';

const TSC = join(ROOT, 'node_modules/.bin/tsc');

/** Writes files into an app. Its `node` and `bin` run there, with a receiver as the endpoint. */
async function project(t, name, files = {}) {
  const cwd = join(APPS, name);
  for (const [file, text] of Object.entries(files)) writeFileSync(join(cwd, file), text);
  const server = await receiver(t);
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: server.url };
  const succeed = async (command, args) => {
    const { code, stdout, stderr } = await run(t, args, { cwd, env, command });
    assert.equal(code, 0, stdout + stderr);
    return { stdout, stderr };
  };
  const node = async (...args) => assert.equal((await succeed(process.execPath, args)).stderr, '');
  const jobs = async () => (await server.query('jobs'))[0]?.sum;
  return {
    ...server,
    cwd,
    env,
    node,
    jobs,
    tsc: (...args) => succeed(TSC, ['--strict', '--types', 'node', ...args]),
    bin: (tool, ...args) => succeed(`node_modules/.bin/${tool}`, args),
  };
}

const IMPORTS = `import { MeterProvider } from '@opentelemetry/sdk-metrics'; import { SketchMetricReader } from 'otel-sketch';`;
const REQUIRES = `const { MeterProvider } = require('@opentelemetry/sdk-metrics'); const { SketchMetricReader } = require('otel-sketch');`;
const SET_UP = `
  const reader = new SketchMetricReader();
  const provider = new MeterProvider({ readers: [reader] });
  const work = () => provider.getMeter('app').createHistogram('jobs').record(reader.mode === 'fast' ? 1 : 1000);`;
const ONCE = `${SET_UP} work(); void provider.shutdown();`;
const TYPED = `${IMPORTS} ${ONCE}
  // @ts-expect-error The types are real.
  export const wrong = () => new SketchMetricReader({ relativeAccuracy: 'high' });
  ${['register', 'toolkit', 'dattss', 'statsum', 'datastreams', 'server'].map((entry) => `export type Of_${entry} = typeof import('otel-sketch/${entry}');`).join('\n')}`;

for (const name of ['git', 'stack']) {
  test(`installed from ${name === 'git' ? 'a git URL' : 'the tarball'}, it exports from ESM and CommonJS, with types`, async (t) => {
    const { node, tsc, jobs } = await project(t, name, {
      'esm.mts': TYPED,
      'common.cts': TYPED,
      'bundled.ts': TYPED,
    });
    await tsc('--module', 'node16', 'esm.mts', 'common.cts');
    await tsc('--module', 'esnext', '--moduleResolution', 'bundler', '--noEmit', 'bundled.ts');
    for (const file of ['esm.mjs', 'common.cjs']) await node(file);
    assert.equal(await jobs(), 2);
  });
}

test('alone, it takes under 10 MB besides its peers, runs no install script, and serves', async (t) => {
  const { cwd, bin } = await project(t, 'tarball');
  const files = readdirSync(join(cwd, 'node_modules'), { recursive: true }).filter(
    (file) => !file.startsWith('@opentelemetry'),
  );
  assert.ok(
    total(
      files
        .map((file) => lstatSync(join(cwd, 'node_modules', file)))
        .filter((stat) => stat.isFile())
        .map(({ size }) => size),
    ) < 10e6,
  );
  assert.doesNotMatch(readFileSync(join(cwd, 'package-lock.json'), 'utf8'), /hasInstallScript/);
  assert.ok(!files.some((file) => file.endsWith('.node')));
  const [, url] = await start(t, ['serve', '--port', '0'], {
    cwd,
    command: 'node_modules/.bin/otel-sketch',
  }).printed(/listening on (\S+)/);
  for (const path of ['/', '/page/main.js', '/page/uPlot.iife.min.js'])
    assert.equal((await call(url + path, 'GET')).status, 200);
  await assert.rejects(
    bin('otel-sketch', 'serve', '--store', 'redis://127.0.0.1:1'),
    /needs the package ioredis: run `npm install ioredis`/,
  );
});

const EXPRESS = (readers) => `
  const { NodeSDK } = require('@opentelemetry/sdk-node');
  const { PeriodicExportingMetricReader } = require('@opentelemetry/sdk-metrics');
  const { OTLPMetricExporter } = require('@opentelemetry/exporter-metrics-otlp-http');
  const sdk = new NodeSDK({
    serviceName: 'shop',
    instrumentations: [require('@opentelemetry/auto-instrumentations-node').getNodeAutoInstrumentations()],
    metricReaders: [new PeriodicExportingMetricReader({ exporter: new OTLPMetricExporter() }), ${readers}],
  });
  sdk.start();
  const server = require('express')().get('/users/:id', (_, response) => response.send('ok')).listen(0, '127.0.0.1', () => console.log('port', server.address().port));
  process.on('SIGTERM', () => sdk.shutdown().then(() => process.exit(0)));`;

test('in an Express app on NodeSDK, in code or by --import, traces and the existing metrics go on as before', async (t) => {
  const files = {
    'plain.cjs': EXPRESS(''),
    'in-code.cjs': EXPRESS(`new (require('otel-sketch').SketchMetricReader)()`),
  };
  const seen = [];
  for (const args of [['plain.cjs'], ['in-code.cjs'], ['--import', 'otel-sketch/register', 'plain.cjs']]) {
    const { cwd, env, query } = await project(t, 'stack', files);
    const otlp = await backend(t, () => [200, '{}']);
    const ofOtel = {
      OTEL_EXPORTER_OTLP_ENDPOINT: otlp.endpoint,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
      OTEL_SEMCONV_STABILITY_OPT_IN: 'http',
      OTEL_NODE_RESOURCE_DETECTORS: 'env,host,process',
    };
    const app = start(t, args, { cwd, env: { ...env, ...ofOtel } });
    const [, port] = await app.printed(/port (\d+)/);
    for (const id of [1, 2, 3]) await call(`http://127.0.0.1:${port}/users/${id}`, 'GET');
    app.child.kill('SIGTERM');
    const { code, stderr } = await app.ended;
    const sent = (route, signal) =>
      otlp.requests
        .filter(({ url }) => url === route)
        .flatMap((request) => request.json()[`resource${signal}`][0][`scope${signal}`]);
    const metrics = sent('/v1/metrics', 'Metrics')
      .flatMap((scope) => scope.metrics)
      .filter(({ name }) => name.startsWith('http'));
    const spans = sent('/v1/traces', 'Spans').flatMap((scope) => scope.spans.map(({ name }) => name));
    seen.push({
      code,
      stderr,
      spans: spans.sort(),
      metrics: metrics.map(({ name, histogram }) => [
        name,
        histogram.dataPoints[0].count,
        histogram.dataPoints[0].explicitBounds,
      ]),
    });
    const ours = (await query('http.server.request.duration', { by: 'service.name,http.route' })).map(
      ({ attributes, count }) => [attributes, count],
    );
    assert.deepEqual(
      ours,
      seen.length === 1 ? [] : [[{ 'http.route': '/users/:id', 'service.name': 'shop' }, 3]],
    );
  }
  assert.ok(seen[0].spans.includes('GET /users/:id') && seen[0].metrics.length > 0 && seen[0].code === 0);
  assert.deepEqual(seen.slice(1), [seen[0], seen[0]]);
});

test('it works, on the fast path, in a minified esbuild bundle of either format', async (t) => {
  const { bin, node, jobs } = await project(t, 'stack', { 'entry.mjs': IMPORTS + ONCE });
  const banner = `--banner:js=import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);`;
  // Out of reach of the app's node_modules.
  for (const [file, ...flags] of [['../bundle.cjs'], ['../bundle.mjs', '--format=esm', banner]]) {
    await bin(
      'esbuild',
      'entry.mjs',
      '--bundle',
      '--minify',
      '--platform=node',
      `--outfile=${file}`,
      ...flags,
    );
    await node(file);
  }
  assert.equal(await jobs(), 2);
});

test('it works in Jest, and leaves no handle open', async (t) => {
  const spec = `${REQUIRES} ${SET_UP} test('delivers', async () => { work(); await provider.shutdown(); expect(reader.stats().statsum.delivered).toBe(1); });`;
  const { bin, jobs } = await project(t, 'stack', { 'app.test.js': spec });
  assert.doesNotMatch(
    (await bin('jest', '--detectOpenHandles', '--no-watchman', 'app.test.js')).stderr,
    /open handle|did not exit/,
  );
  assert.equal(await jobs(), 1);
});

test('each cluster worker and each worker thread delivers its own, by --import alone', async (t) => {
  const record = `require('@opentelemetry/api').metrics.getMeter('app').createCounter('jobs').add(1);`;
  const { node, jobs } = await project(t, 'stack', {
    'cluster.cjs': `const cluster = require('node:cluster'); ${record} if (cluster.isPrimary) [1, 2].map(() => cluster.fork()); else cluster.worker.disconnect();`,
    'threads.cjs': `const { Worker, isMainThread } = require('node:worker_threads'); ${record} if (isMainThread) [1, 2].map(() => new Worker(__filename));`,
  });
  await node('--import', 'otel-sketch/register', 'cluster.cjs');
  assert.equal(await jobs(), 3);
  await node('--require', 'otel-sketch/register', 'threads.cjs');
  assert.equal(await jobs(), 6);
});

test('a short handler that flushes has delivered when it returns', async (t) => {
  const source = `${IMPORTS} ${SET_UP}
    const handler = async () => { work(); await provider.forceFlush(); };
    for (let call = 0; call < 3; call++) await handler();
    process.reallyExit(0);`;
  const { node, jobs } = await project(t, 'stack', { 'handler.mjs': source });
  await node('handler.mjs');
  assert.equal(await jobs(), 3);
});

test('an SDK that is too old gets one line with the cure, and the app goes on', async (t) => {
  const source = `${REQUIRES}
    const provider = new MeterProvider();
    provider.addMetricReader(new SketchMetricReader());
    provider.getMeter('app').createHistogram('jobs').record(2);
    provider.shutdown();`;
  const { cwd, env, jobs } = await project(t, 'old-sdk', { 'app.cjs': source });
  const inCode = await run(t, ['app.cjs'], { cwd, env });
  const registered = await run(t, ['--require', 'otel-sketch/register', '-p', '"ran"'], { cwd, env });
  assert.deepEqual([inCode.code, await jobs(), registered.code, registered.stdout], [0, 2, 0, 'ran\n']);
  for (const { stderr } of [inCode, registered]) assert.match(stderr, /^otel-sketch: .*SDK 1\.30.*\n$/);
});

test('every snippet in the docs type-checks', async (t) => {
  const pages = [
    'README.md',
    ...readdirSync(join(ROOT, 'docs'))
      .filter((page) => page.endsWith('.md'))
      .map((page) => `docs/${page}`),
  ];
  const snippets = pages.flatMap((page) =>
    Array.from(readFileSync(join(ROOT, page), 'utf8').matchAll(/```[jt]s\n(.*?)```/gs), ([, code], at) => [
      `${page.replace(/\W/g, '-')}-${at}.mts`,
      code,
    ]),
  );
  assert.ok(snippets.length > 10);
  const { tsc } = await project(t, 'stack', { ...Object.fromEntries(snippets), ...firstSteps.files });
  await tsc(
    '--module',
    'node16',
    '--noEmit',
    '--allowJs',
    '--skipLibCheck',
    ...snippets.map(([file]) => file),
  );
});
