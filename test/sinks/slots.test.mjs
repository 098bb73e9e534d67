import assert from 'node:assert/strict';
import { chmodSync, mkdirSync, readdirSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { backend, receiver, run, scratch, script, start } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { otlpBackend } from './support.mjs';

/** Counts, and then flushes and stays, or else leaves its data to the end of the process. */
const app = (sink, amount, stays) =>
  script(`
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import * as ours from 'otel-sketch';
    const reader = new ours.SketchMetricReader({
      sinks: [ours.${sink}], exportIntervalMillis: 3_600_000, exportTimeoutMillis: 60_000, exitTimeoutMillis: 60_000,
    });
    const provider = new MeterProvider({ readers: [reader] });
    provider.getMeter('test').createCounter('hits').add(${amount});
    provider.getMeter('test').createUpDownCounter('open').add(${amount});
    if (!${stays}) process.exit();
    await provider.forceFlush();
    console.log('flushed');
    setInterval(() => {}, 1000);`);

async function setUp(t) {
  const temp = scratch(t);
  const { endpoint, points } = await otlpBackend(t);
  const sink = `otlpSink({ endpoint: '${endpoint}' })`;
  return {
    points,
    folder: join(temp, `otel-sketch-slots-${process.geteuid()}`),
    slotOf: (amount) => Number(/\d+$/.exec(points('hits').find(({ value }) => value === amount).id)),
    job: (amount, env) => run(t, app(sink, amount, false), { env: { TMPDIR: temp, ...env } }),
    async service(amount) {
      const started = start(t, app(sink, amount, true), { env: { TMPDIR: temp } });
      await started.printed(/flushed/);
      return started;
    },
  };
}

test('processes that start together get a slot each, and that of a killed one is taken again', async (t) => {
  const { service, job, slotOf, points, folder } = await setUp(t);
  const services = await Promise.all(times(4, (n) => service(n + 1)));
  const slots = times(4, (n) => slotOf(n + 1));
  assert.deepEqual(slots.toSorted(), [0, 1, 2, 3]);
  const killed = services[slots.indexOf(1)];
  killed.child.kill('SIGKILL');
  await killed.ended;
  await job(50);
  assert.deepEqual([slotOf(50), points('open').at(-1).value, readdirSync(folder).length], [1, 'ended', 3]);
});

test("a reused pid holds no slot, and another container's mark holds one while it is touched", async (t) => {
  const { service, job, slotOf, folder } = await setUp(t);
  const killed = await service(1);
  killed.child.kill('SIGKILL');
  await killed.ended;
  const slot = join(folder, readdirSync(folder)[0]);
  const [mark] = readdirSync(slot);
  const foreign = join(slot, mark.replace(/^\w+/, 'elsewhere'));
  renameSync(join(slot, mark), foreign);
  utimesSync(foreign, new Date(Date.now() + 600_000), new Date(Date.now() + 600_000));
  await job(2);
  utimesSync(foreign, 1, 1);
  writeFileSync(join(slot, mark.replace(/-\d+-/, `-${process.pid}-`)), '');
  await job(3);
  assert.deepEqual([slotOf(2), slotOf(3)], [1, process.platform === 'linux' ? 0 : 1]);
});

test("a folder that others may write is not used: it says so once, and takes pm2's number", async (t) => {
  const { job, slotOf, folder } = await setUp(t);
  mkdirSync(folder);
  chmodSync(folder, 0o777);
  const { code, stderr } = await job(1, { NODE_APP_INSTANCE: '5' });
  assert.deepEqual([code, slotOf(1), readdirSync(folder)], [0, 5, []]);
  assert.equal(stderr.match(/cannot use the temp folder/g).length, 1);
});

test('a second process has its own name at an original DaTtSs server, and the same at ours', async (t) => {
  const env = { TMPDIR: scratch(t), OTEL_SERVICE_NAME: 'shop' };
  const [original, ours] = [await backend(t), await receiver(t)];
  await Promise.all(
    [original.endpoint, ours.url].map(async (endpoint) => {
      const sink = `dattssSink({ endpoint: '${endpoint}' })`;
      await start(t, app(sink, 900, true), { env }).printed(/flushed/);
      await run(t, app(sink, 100, false), { env });
    }),
  );
  assert.deepEqual(
    original.requests
      .map((request) => request.json())
      .map(({ nam, prt }) => [nam, prt.c[0]?.sum, prt.g[0]?.lst]),
    [
      ['shop', 900, 900],
      ['shop.slot:1', undefined, undefined],
      ['shop.slot:1', 100, 0],
    ],
  );
  const hits = await ours.query('hits', { by: 'service.name' });
  assert.deepEqual(
    hits.map(({ attributes, sum }) => [attributes['service.name'], sum]),
    [['shop', 1000]],
  );
});
