// The application and otel-sketch each have their own copies of the API and the SDK.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { APPS, NODE_PACKAGE } from '../../scripts/install-apps.mjs';
import { backends, compareEnding, deliveringTo, titleOf } from '../support/endings.mjs';
import { ROOT, receiver, run, scratch } from '../support/harness.mjs';
import { bin, startCommand } from '../support/launchers.mjs';

/** What test/real/apps/sdk-*.json install. */
const STACKS = [
  { folder: 'sdk-1', sdk: '1.30', api: '1.9.0', tracing: ['sdk-trace-base', 'BasicTracerProvider'] },
  { folder: 'sdk-2', sdk: '2', api: '1.9.1', tracing: ['sdk-trace-base', 'BasicTracerProvider'] },
  { folder: 'sdk-3', sdk: '3', api: '1.10', tracing: ['sdk-trace', 'TracerProvider'] },
];
const NODE_22 = join(APPS, 'node-22/node_modules', NODE_PACKAGE, 'bin/node');
const REGISTER = ['--import', 'otel-sketch/register'];

/** A project with the packages of `theirs`, and those of `ours` nested under otel-sketch, as npm nests them. */
function mix(t, theirs, ours) {
  const project = scratch(t);
  const modules = join(project, 'node_modules');
  // Hard links: Node sees them as separate copies, and they take no time.
  const copy = (stack, path, to) =>
    execFileSync('cp', ['-al', join(APPS, stack.folder, 'node_modules', path), to]);
  mkdirSync(modules);
  copy(theirs, '@opentelemetry', modules);
  copy(ours, 'otel-sketch', modules);
  copy(ours, '', join(modules, 'otel-sketch/node_modules'));
  return { project, command: [theirs, ours].some(({ sdk }) => sdk === '3') ? NODE_22 : process.execPath };
}

async function succeed(t, args, options) {
  const { code, stdout, stderr } = await run(t, args, options);
  assert.deepEqual({ code, stderr }, { code: 0, stderr: '' });
  return stdout;
}

/** The values were 1 to 1,000. */
function assertThousand({ count, sum, min, max, quantiles }, isSketch) {
  assert.deepEqual({ count, sum, min, max }, { count: 1000, sum: 500_500, min: 1, max: 1000 });
  if (!isSketch) return;
  for (const q of [0.5, 0.95, 0.99])
    assert.ok(Math.abs(quantiles[q] / (q * 1000) - 1) <= 0.01, `the quantile ${q} is ${quantiles[q]}`);
}

async function checkInstruments(t, { project, command }, way) {
  const { url, query } = await receiver(t);
  const args = [...(way === 'register' ? REGISTER : []), 'instruments.cjs'];
  // With no last batch the writer still counts as alive, and so do its up-down counters.
  const env = { WAY: way, ...deliveringTo(url), OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '0' };
  assert.equal(await succeed(t, args, { cwd: project, env, command }), way === 'reader' ? 'fast\n' : '');

  const one = async (name, parameters) => {
    const series = await query(name, parameters);
    assert.equal(series.length, 1, `${name} has ${series.length} series`);
    return series[0];
  };
  assertThousand(await one('histogram'), true);
  assertThousand(await one('asked'), true);
  // Only the fast path gives a sketch to a View that does not ask for one.
  const viewed = await one('viewed', { by: 'route,user' });
  assertThousand(viewed, way !== 'exporter');
  assert.deepEqual([viewed.attributes, await query('raw')], [{ route: '/a' }, []]);
  for (const [name, sum] of Object.entries({ counter: 7, observed_counter: 11 }))
    assert.equal((await one(name)).sum, sum, name);
  for (const [name, last] of Object.entries({
    up_down: 6,
    gauge: 5,
    observed_up_down: -12,
    observed_gauge: 13,
  }))
    assert.equal((await one(name)).last, last, name);
}

const ENDINGS = [{ name: 'process.exit' }, { name: 'no listener', signal: 'SIGTERM' }];
const CELLS = [
  ['register', 'up'],
  ['reader', 'up'],
];

for (const theirs of STACKS) {
  for (const ours of STACKS) {
    test(`the app has SDK ${theirs.sdk}, and we have ${ours.sdk}`, { concurrency: 2 }, async (t) => {
      const mixed = mix(t, theirs, ours);
      const { project, command } = mixed;
      copyFileSync(join(ROOT, 'test/support/instruments-app.cjs'), join(project, 'instruments.cjs'));
      const targets = await backends(t);
      const launch = (t, { cwd, env, isPreloaded }) =>
        startCommand(t, [...(isPreloaded ? REGISTER : []), 'app.cjs'], { cwd, env, command });
      await Promise.all([
        ...['register', 'reader', 'exporter'].map((way) =>
          t.test(`every instrument arrives by the ${way}`, (t) => checkInstruments(t, mixed, way)),
        ),
        ...ENDINGS.map((ending) =>
          t.test(titleOf(ending), (t) => compareEnding(t, targets, { project, launch }, ending, CELLS)),
        ),
      ]);
    });
  }
}

const ON_NODE_SDK = `
  const { NodeSDK, api } = require('@opentelemetry/sdk-node');
  const { SketchMetricReader } = require('otel-sketch');
  const metricReader = process.env.WAY === 'reader' ? new SketchMetricReader() : undefined;
  new NodeSDK({ metricReader }).start();
  const histogram = api.metrics.getMeter('app').createHistogram('histogram');
  for (let value = 1; value <= 1000; value++) histogram.record(value);
  console.log(metricReader?.mode);
  process.exit();`;

/** With a reader of its own, NodeSDK sets a provider of its own. */
const BESIDE_A_READER = ON_NODE_SDK.replace(
  ': undefined',
  `: new metrics.PeriodicExportingMetricReader({ exporter: new metrics.InMemoryMetricExporter() })`,
).replace('api }', 'api, metrics }');

for (const [name, way, source] of [
  ['the reader', 'reader', ON_NODE_SDK],
  ['register', 'register', ON_NODE_SDK],
  ['register, beside a reader of its own', 'register', BESIDE_A_READER],
]) {
  test(`installed before @opentelemetry/sdk-node 0.57.2, by ${name}`, async (t) => {
    const cwd = join(APPS, 'sdk-node-after-us');
    writeFileSync(join(cwd, 'app.cjs'), source);
    const { url, query } = await receiver(t);
    const env = {
      WAY: way,
      ...deliveringTo(url),
      OTEL_NODE_RESOURCE_DETECTORS: 'env,host,os,process',
      OTEL_TRACES_EXPORTER: 'none',
      OTEL_LOGS_EXPORTER: 'none',
    };
    const stdout = await succeed(t, [...(way === 'register' ? REGISTER : []), 'app.cjs'], { cwd, env });
    assert.equal(stdout, way === 'reader' ? 'fast\n' : 'undefined\n');
    assertThousand((await query('histogram'))[0] ?? {}, true);
  });
}

/** The sources of an app that traces. `tracer` sets the tracer up, and `work` makes a span and a metric. */
function tracingApp({ tracing: [library, Provider] }, isModule) {
  const take = (names, from) =>
    isModule ? `import ${names} from '${from}';` : `const ${names} = require('${from}');`;
  return {
    tracer: `
      ${take('{ trace }', '@opentelemetry/api')}
      ${take(`{ ${Provider} }`, `@opentelemetry/${library}`)}
      console.log('set', trace.setGlobalTracerProvider(new ${Provider}()));`,
    work: `
      ${take('* as api', '@opentelemetry/api').replace('const * as', 'const')}
      console.log('recording', api.trace.getTracer('app').startSpan('job').isRecording());
      api.metrics.getMeter('app').createCounter('jobs').add(3);`,
  };
}

/** Each writes the app, and returns the arguments that run it. */
const FORMS = {
  CommonJS(_, { project }, stack, isTracerFirst) {
    const { tracer, work } = tracingApp(stack, false);
    writeFileSync(join(project, 'tracer.cjs'), tracer);
    writeFileSync(join(project, 'work.cjs'), work);
    const preloads = ['otel-sketch/register', './tracer.cjs'];
    if (isTracerFirst) preloads.reverse();
    return [...preloads.flatMap((file) => ['--require', file]), 'work.cjs'];
  },
  'an ES module'(_, { project }, stack, isTracerFirst) {
    const { tracer, work } = tracingApp(stack, true);
    writeFileSync(join(project, 'tracer.mjs'), tracer);
    writeFileSync(join(project, 'work.mjs'), work);
    const preloads = ['otel-sketch/register', './tracer.mjs'];
    if (isTracerFirst) preloads.reverse();
    return [...preloads.flatMap((file) => ['--import', file]), 'work.mjs'];
  },
  async 'a minified bundle'(t, { project }, stack, isTracerFirst) {
    const { tracer, work } = tracingApp(stack, true);
    writeFileSync(
      join(project, 'entry.mjs'),
      `${tracer} ${isTracerFirst ? `require('otel-sketch/register');` : ''} ${work}`,
    );
    const flags = ['--bundle', '--minify', '--platform=node', '--external:otel-sketch', '--log-level=error'];
    await succeed(t, ['entry.mjs', ...flags, '--outfile=bundle.cjs'], {
      cwd: project,
      command: bin('esbuild'),
    });
    // Only the bundle has the app's copy now, as in an image that ships no more than it needs.
    rmSync(join(project, 'node_modules/@opentelemetry'), { recursive: true });
    return [...(isTracerFirst ? [] : REGISTER), 'bundle.cjs'];
  },
};

for (const theirs of STACKS) {
  for (const ours of STACKS.filter((stack) => stack !== theirs)) {
    test(`the app has API ${theirs.api}, and we have ${ours.api}: it has traces and metrics`, async (t) => {
      for (const [form, write] of Object.entries(FORMS)) {
        for (const isTracerFirst of [true, false]) {
          await t.test(
            `in ${form}, with the tracer set ${isTracerFirst ? 'before' : 'after'} us`,
            async (t) => {
              const mixed = mix(t, theirs, ours);
              const args = await write(t, mixed, theirs, isTracerFirst);
              const { url, query } = await receiver(t);
              const env = deliveringTo(url);
              const stdout = await succeed(t, args, { cwd: mixed.project, env, command: mixed.command });
              assert.equal(stdout, 'set true\nrecording true\n');
              assert.equal((await query('jobs'))[0]?.sum, 3);
            },
          );
        }
      }
    });
  }
}
