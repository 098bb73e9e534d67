import assert from 'node:assert/strict';
import { test } from 'node:test';
import { backend, freePort, PATIENT_EXIT, receiver, run, script, start } from '../support/harness.mjs';

const RECORD = `require('@opentelemetry/api').metrics.getMeter('app').createCounter('jobs').add(3);`;
const STAY = `setInterval(() => {}, 1000); console.log('ready');`;
const registered = (source, flag = '--require') => [flag, 'otel-sketch/register', '-e', source];

async function withReceiver(t) {
  const { url, query } = await receiver(t);
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: url, OTEL_SERVICE_NAME: 'worker', ...PATIENT_EXIT };
  const jobs = async () =>
    (await query('jobs', { by: 'service.name' })).map(({ attributes, sum }) => [
      attributes['service.name'],
      sum,
    ]);
  return { env, jobs };
}

const inCode = (way, ending) =>
  script(`
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { ways } from './test/support/sdk.mjs';
    const provider = new MeterProvider({ readers: [ways.${way}({ exportIntervalMillis: 50 }).reader] });
    provider.getMeter('app').createCounter('jobs').add(3);
    ${ending}`);

for (const way of ['reader', 'exporter']) {
  for (const method of ['forceFlush', 'shutdown']) {
    test(`${way}: ${method} delivers one value from a script that ends at once`, async (t) => {
      const { env, jobs } = await withReceiver(t);
      const { code } = await run(t, inCode(way, `await provider.${method}(); process.exit(0);`), { env });
      assert.deepEqual([code, await jobs()], [0, [['worker', 3]]]);
    });
  }
}

test('a request that hangs does not keep the process alive', async (t) => {
  const { endpoint, requests } = await backend(t, () => undefined);
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint, OTEL_EXPORTER_SKETCH_TIMEOUT: '3600000' };
  const { code } = await run(t, inCode('reader', 'setTimeout(() => {}, 1000);'), { env });
  // The last try at exit is the same request again.
  const ids = new Set(requests.map(({ headers }) => headers['x-statsum-request-id']));
  assert.deepEqual([code, requests.length, ids.size], [0, 2, 1]);
});

for (const flag of ['--import', '--require']) {
  test(`register under ${flag} delivers when the process ends by itself, and keeps its exit code`, async (t) => {
    const { env, jobs } = await withReceiver(t);
    const { code, stderr } = await run(t, registered(`${RECORD} process.exitCode = 7;`, flag), { env });
    assert.deepEqual([code, stderr, await jobs()], [7, '', [['worker', 3]]]);
  });
}

for (const [name, listener, expected] of [
  ['no listener', '', { code: null, signal: 'SIGTERM' }],
  [
    'a listener that exits at once',
    `process.on('SIGTERM', () => process.exit(5));`,
    { code: 5, signal: null },
  ],
  [
    'a listener that raises it again when it is the only one',
    `process.on('SIGTERM', function last() {
       if (process.listenerCount('SIGTERM') === 1) process.off('SIGTERM', last).kill(process.pid, 'SIGTERM');
     });`,
    { code: null, signal: 'SIGTERM' },
  ],
]) {
  test(`register delivers at SIGTERM, and the process ends as it would with ${name}`, async (t) => {
    const { env, jobs } = await withReceiver(t);
    const { child, printed, ended } = start(t, registered(RECORD + listener + STAY), { env });
    await printed(/ready/);
    child.kill('SIGTERM');
    const { code, signal } = await ended;
    assert.deepEqual([{ code, signal }, await jobs()], [expected, [['worker', 3]]]);
  });
}

test('with no server, register says so and the process still ends well', async (t) => {
  const env = {
    OTEL_EXPORTER_SKETCH_ENDPOINT: `127.0.0.1:${await freePort()}`,
    OTEL_METRIC_EXPORT_TIMEOUT: '2000',
  };
  const { code, stderr } = await run(t, registered(RECORD), { env });
  assert.equal(code, 0);
  assert.match(stderr, /^otel-sketch: statsum: cannot deliver to .*ECONNREFUSED; nothing listens there/);
});

const OWN_PROVIDER = `
  const sdk = require('@opentelemetry/sdk-metrics');
  const provider = new sdk.MeterProvider({ readers: [new sdk.PeriodicExportingMetricReader({ exporter: new sdk.ConsoleMetricExporter() })] });
  require('@opentelemetry/api').metrics.setGlobalMeterProvider(provider);`;

test('register joins a provider that the application sets later', async (t) => {
  const { env, jobs } = await withReceiver(t);
  const { stdout, stderr } = await run(
    t,
    registered(`${OWN_PROVIDER} ${RECORD} provider.shutdown().then(() => process.exit());`),
    { env },
  );
  assert.deepEqual([stderr, await jobs()], ['', [['worker', 3]]]);
  assert.match(stdout, /name: 'jobs'/);
});

for (const flag of ['--import', '--require']) {
  test(`under ${flag}, it joins the provider of an ES module too`, async (t) => {
    const { env, jobs } = await withReceiver(t);
    const { stdout } = await run(t, [flag, 'otel-sketch/register', 'test/support/own-provider.mjs'], { env });
    assert.deepEqual([stdout, await jobs()], ['true\n', [['worker', 3]]]);
  });
}

test('register says so if a global provider is already set', async (t) => {
  const { env, jobs } = await withReceiver(t);
  const { stderr } = await run(t, ['-e', `${OWN_PROVIDER} require('otel-sketch/register'); ${RECORD}`], {
    env,
  });
  assert.match(
    stderr,
    /^otel-sketch: a global MeterProvider is already set.*Load otel-sketch\/register before.*\n$/,
  );
  assert.deepEqual(await jobs(), [['worker', 3]]);

  const foreign = `require('@opentelemetry/api').metrics.setGlobalMeterProvider({ getMeter: () => ({}) });`;
  assert.match(
    (await run(t, ['-e', `${foreign} require('otel-sketch/register');`], { env })).stderr,
    /already set.*in code/,
  );
});

test('OTEL_SDK_DISABLED and OTEL_LOG_LEVEL are obeyed', async (t) => {
  const { env, jobs } = await withReceiver(t);
  await run(t, registered(RECORD), { env: { ...env, OTEL_SDK_DISABLED: 'TRUE' } });
  await run(t, inCode('reader', 'await provider.shutdown();'), {
    env: { ...env, OTEL_SDK_DISABLED: 'true' },
  });
  assert.deepEqual(await jobs(), []);
  const misspelt = { ...env, OTEL_EXPORTER_SKETCH_SINKS: 'statsun' };
  assert.match(
    (await run(t, registered(RECORD), { env: { ...misspelt, OTEL_LOG_LEVEL: 'warn' } })).stderr,
    /statsun/,
  );
  assert.equal(
    (await run(t, registered(RECORD), { env: { ...misspelt, OTEL_LOG_LEVEL: 'error' } })).stderr,
    '',
  );
});

test('import and require share one copy, which loads nothing of the server and leaves fetch alone', async (t) => {
  const { stdout } = await run(
    t,
    script(`
      import { createRequire } from 'node:module';
      import { SketchMetricReader } from 'otel-sketch';
      const require = createRequire(process.cwd() + '/');
      new SketchMetricReader();
      console.log(JSON.stringify([
        require('otel-sketch').SketchMetricReader === SketchMetricReader,
        Object.keys(require.cache).filter((path) => /dist.server|sqlite|protobufjs|undici.index/.test(path)),
      ]));`),
  );
  assert.deepEqual(JSON.parse(stdout), [true, []]);
});
