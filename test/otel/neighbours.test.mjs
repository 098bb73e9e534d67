// Our reader beside others, and beside whatever was loaded before register.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import {
  backend,
  diagnostics,
  freePort,
  PATIENT_EXIT,
  ROOT,
  receiver,
  run,
  scratch,
  start,
  until,
} from '../support/harness.mjs';
import { instrumented, PullReader, ways } from '../support/sdk.mjs';

const RECORD = `require('@opentelemetry/api').metrics.getMeter('app').createCounter('jobs').add(20);`;
const registered = (source) => ['--require', 'otel-sketch/register', '-e', source];
const sumOf = async ({ query }, name = 'jobs', parameters = {}) => (await query(name, parameters))[0]?.sum;

for (const method of ['forceFlush', 'shutdown']) {
  for (const place of [0, 1]) {
    test(`${method} rejects only after a slower reader in place ${place} has finished`, async (t) => {
      const { endpoint } = await backend(t, () => [401, 'no']);
      let hasFinished = false;
      const slow = new PullReader();
      slow.onShutdown = slow.onForceFlush = () => sleep(500).then(() => (hasFinished = true));
      const readers = ['a', 'b'].map(
        (project) => ways.reader({ sinks: [statsumSink({ endpoint, project })] }).reader,
      );
      t.after(() => Promise.allSettled(readers.map((reader) => reader.shutdown?.({ timeoutMillis: 50 }))));
      const provider = new MeterProvider({ readers: readers.toSpliced(place * 2, 0, slow) });
      provider.getMeter('app').createCounter('jobs').add(1);
      await assert.rejects(provider[method](), /401/);
      assert.ok(hasFinished);
    });
  }

  for (const way of Object.keys(ways)) {
    test(`${way}: with rejectUndelivered: false, ${method} warns`, async (t) => {
      const { endpoint } = await backend(t, () => [401, 'no']);
      const logged = diagnostics();
      const { meter, provider } = instrumented(t, {
        way,
        sinks: [statsumSink({ endpoint })],
        rejectUndelivered: false,
      });
      meter.createCounter('jobs').add(1);
      await provider[method]();
      assert.match(logged.join('\n'), /otel-sketch: statsum: 1 points are not delivered.*401/);
    });
  }

  test(`under register, ${method} does not reject`, async (t) => {
    const env = {
      OTEL_EXPORTER_SKETCH_ENDPOINT: String(await freePort()),
      OTEL_METRIC_EXPORT_TIMEOUT: '3000',
    };
    const source = `${RECORD} require('@opentelemetry/api').metrics.getMeterProvider().${method}().then(() => console.log('done'));`;
    const { code, stdout, stderr } = await run(t, registered(source), { env });
    assert.deepEqual([code, stdout, /ECONNREFUSED/.test(stderr)], [0, 'done\n', true]);
  });
}

for (const way of Object.keys(ways)) {
  test(`a reader and a second ${way} send each metric to one recipient once`, async (t) => {
    const server = await receiver(t);
    const sink = (options) => statsumSink({ endpoint: server.url, ...options });
    const first = new SketchMetricReader({
      sinks: [sink({ filter: ['jobs', 'first'] }), sink({ project: 'other' })],
    });
    const endpoint = server.url.replace('127.0.0.1', 'localhost');
    const second = ways[way]({
      sinks: [sink({ endpoint, filter: ['jobs', 'second'] }), sink({ prefix: 'copy' })],
    });
    const provider = new MeterProvider({ readers: [first, second.reader] });
    for (const name of ['jobs', 'first', 'second']) provider.getMeter('app').createCounter(name).add(20);
    await provider.shutdown();
    for (const name of ['jobs', 'first', 'second', 'copy.jobs'])
      assert.equal(await sumOf(server, name), 20, name);
    assert.equal(await sumOf(server, 'jobs', { project: 'other' }), 20);
  });
}

test('register and a reader in code count once, and what was recorded before that provider still arrives', async (t) => {
  const server = await receiver(t);
  const source = `
    const { metrics } = require('@opentelemetry/api');
    metrics.getMeter('app').createCounter('early').add(5);
    const readers = [new (require('otel-sketch').SketchMetricReader)()];
    metrics.setGlobalMeterProvider(new (require('@opentelemetry/sdk-metrics').MeterProvider)({ readers }));
    ${RECORD}`;
  const { stderr } = await run(t, registered(source), {
    env: { OTEL_EXPORTER_SKETCH_ENDPOINT: server.url, ...PATIENT_EXIT },
  });
  assert.deepEqual([stderr, await sumOf(server), await sumOf(server, 'early')], ['', 20, 5]);
});

for (const ending of ['process.exit();', `setInterval(() => {}, 1000);`]) {
  test(`variables that are set just after the preloads take effect, before ${ending}`, async (t) => {
    const [early, late] = [await backend(t), await receiver(t)];
    const variables = {
      OTEL_EXPORTER_SKETCH_ENDPOINT: late.url,
      OTEL_EXPORTER_SKETCH_RELATIVE_ACCURACY: '0.001',
      OTEL_METRIC_EXPORT_INTERVAL: '50',
      OTEL_SERVICE_NAME: 'late',
      ...PATIENT_EXIT,
    };
    const source = `Object.assign(process.env, ${JSON.stringify(variables)});
      require('@opentelemetry/api').metrics.getMeter('app').createHistogram('jobs').record(2); ${ending}`;
    const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: early.endpoint, OTEL_METRIC_EXPORT_INTERVAL: '3600000' };
    start(t, registered(source), { env });
    const found = await until(async () => (await late.query('jobs', { by: 'service.name' }))[0]);
    assert.deepEqual(
      [found.attributes, found.relativeAccuracy < 0.001, early.requests],
      [{ 'service.name': 'late' }, true, []],
    );
  });
}

test('one line says what to move if a meter was asked for before register was loaded', async (t) => {
  const file = join(scratch(t), 'early.cjs');
  const api = JSON.stringify(join(ROOT, 'node_modules/@opentelemetry/api'));
  writeFileSync(file, `require(${api}).metrics.getMeter('early');`);
  const stderrOf = async (...flags) =>
    (
      await run(t, [...flags, '--input-type=module', '-e', ''], {
        env: { OTEL_EXPORTER_SKETCH_SINKS: 'none' },
      })
    ).stderr;
  assert.match(
    await stderrOf('--import', 'otel-sketch/register', '--require', file),
    /^otel-sketch: .*early\.cjs has already asked.*write `--require otel-sketch\/register`, and put it first\.\n$/,
  );
  assert.match(
    await stderrOf('-r', file, '-r', 'otel-sketch/register'),
    /Put `--require otel-sketch\/register` before/,
  );
  assert.equal(await stderrOf('-r', 'otel-sketch/register', '-r', file), '');
});

test('a process with no instruments is listed', async (t) => {
  const { url, get } = await receiver(t);
  const env = {
    OTEL_EXPORTER_SKETCH_ENDPOINT: url,
    OTEL_METRIC_EXPORT_INTERVAL: '50',
    OTEL_SERVICE_NAME: 'bare',
  };
  start(t, registered('setInterval(() => {}, 1000);'), { env });
  assert.equal((await until(async () => (await get('processes')).processes[0])).name, 'bare');
});
