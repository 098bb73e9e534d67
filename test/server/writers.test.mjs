// Levels of writers that come and go.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { folded, MINUTE, NOON, postOtlp } from '../support/bodies.mjs';
import { backend, call, receiver, sharedClock, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented, resourceOf, ways } from '../support/sdk.mjs';

const SECOND = 1000;
const CUMULATIVE_LEVEL = { aggregationTemporality: 2 };

/** A run of one of our processes, whose up-down counter `u` and gauge `g` stand at `value`. */
function startRun(t, url, value, options) {
  const run = instrumented(t, { sinks: [statsumSink({ endpoint: url })], ...options });
  run.meter.createUpDownCounter('u').add(value);
  run.meter.createGauge('g').record(value);
  return run;
}

const lastOf = async ({ query }, name, parameters) => (await query(name, parameters)).map(({ last }) => last);

for (const way of Object.keys(ways)) {
  test(`${way}: runs that have shut down count no more, and a gauge stays at its latest value`, async (t) => {
    const clock = sharedClock(t, NOON);
    const server = await receiver(t);
    for (const [at, value] of [100, 200, 600].entries()) {
      clock.set(NOON + at * SECOND);
      await startRun(t, server.url, value, { way }).provider.shutdown();
    }
    assert.deepEqual([await lastOf(server, 'u'), await lastOf(server, 'g')], [[0], [600]]);
    await startRun(t, server.url, 7, { way }).provider.forceFlush();
    assert.deepEqual([await lastOf(server, 'u'), await lastOf(server, 'g')], [[7], [7]]);
  });
}

test('through a rolling restart the level stays, in each step and in what is forwarded', async (t) => {
  const clock = sharedClock(t, NOON);
  const forwarded = [];
  const forward = [{ name: 'own', send: ({ aggregates }) => forwarded.push(...aggregates) }];
  const server = await receiver(t, { forward, forwardNames: 'otel' });
  const start = () => startRun(t, server.url, 10, { exportIntervalMillis: 60 * SECOND });
  const pods = times(10, start);
  for (let minute = 0; minute < 5; minute++) {
    clock.set(NOON + minute * MINUTE + 50 * SECOND);
    for (const pod of pods.splice(0, 2)) await pod.provider.shutdown();
    pods.push(start(), start());
    await Promise.all(pods.map(({ provider }) => provider.forceFlush()));
  }
  clock.set(NOON + 5 * MINUTE + 20 * SECOND);
  assert.deepEqual(
    await lastOf(server, 'u', { step: '1m' }),
    times(5, () => 100),
  );
  assert.equal((await until(() => forwarded.find(({ name }) => name === 'u'))).last, 100);
});

test('a killed writer counts until it is well overdue by its own interval, also in steps where it is silent', async (t) => {
  const clock = sharedClock(t, NOON + SECOND);
  const server = await receiver(t);
  await startRun(t, server.url, 1, { exportIntervalMillis: 2 * MINUTE }).provider.forceFlush();
  const steady = startRun(t, server.url, 10, { exportIntervalMillis: MINUTE });
  for (const minute of [0, 1, 2, 3]) {
    clock.set(NOON + minute * MINUTE + 30 * SECOND);
    await steady.provider.forceFlush();
  }
  assert.deepEqual(await lastOf(server, 'u', { step: '1m' }), [11, 11, 11, 10]);
  assert.deepEqual(await lastOf(server, 'u', { from: NOON + MINUTE, to: NOON + 2 * MINUTE }), [11]);
});

test('levels add over two meters, two instruments of one name, and the overflow series', async (t) => {
  const server = await receiver(t, { maxSeries: 1 });
  const { provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })] });
  provider.getMeter('a').createUpDownCounter('u').add(5);
  provider.getMeter('b').createUpDownCounter('u').add(3);
  provider
    .getMeter('b')
    .createObservableUpDownCounter('u')
    .addCallback((result) => result.observe(2));
  await provider.forceFlush();
  assert.deepEqual(await lastOf(server, 'u'), [10]);
  for (const host of 'abcde')
    await startRun(t, server.url, 10, { resource: resourceOf({ 'host.name': host }) }).provider.forceFlush();
  await folded(server.url);
  assert.deepEqual((await lastOf(server, 'u', { by: 'otel.metric.overflow' })).sort(), [10, 50]);
});

test('stock workers with equal resources are told apart by their starts, and end when they are overdue', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  const report = async (second, worker, asDouble) => {
    clock.set(NOON + second * SECOND);
    const point = { start: NOON - MINUTE - worker, end: NOON + second * SECOND, asDouble };
    await postOtlp(server.url, 'u', 'sum', CUMULATIVE_LEVEL, [point]);
    await postOtlp(server.url, 'g', 'gauge', {}, [point]);
  };
  for (const second of [10, 20, 30]) {
    await report(second, 0, 5);
    await report(second, 1, 6);
  }
  await report(40, 0, 5);
  assert.deepEqual([await lastOf(server, 'u'), await lastOf(server, 'g')], [[11], [5.5]]);
  await report(50, 0, 5);
  assert.deepEqual([await lastOf(server, 'u'), await lastOf(server, 'g')], [[5], [5]]);
});

test('a stock sender whose gauges start anew in each report stays one writer', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const server = await receiver(t);
  for (const round of [1, 2, 3, 4]) {
    const [start, end] = [round - 1, round].map((each) => NOON + MINUTE + each * 10 * SECOND);
    clock.set(end + 5);
    await postOtlp(server.url, 'g', 'gauge', {}, [{ start, end, asDouble: 100 * round }]);
    await postOtlp(server.url, 'untimed', 'gauge', {}, [{ start: 0, end, asDouble: 100 * round }], {
      other: 'yes',
    });
  }
  assert.deepEqual([await lastOf(server, 'g'), await lastOf(server, 'untimed')], [[400], [400]]);
});

test('a stock sender whose clock is steadily behind does not look overdue', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  for (const second of [30, 35, 40]) {
    clock.set(NOON + second * SECOND);
    const point = { start: NOON - MINUTE, end: NOON + (second - 25) * SECOND, asDouble: 4 };
    await postOtlp(server.url, 'u', 'sum', CUMULATIVE_LEVEL, [point]);
  }
  assert.deepEqual(await lastOf(server, 'u'), [4]);
});

test('a server that takes only version 1 gets the same values in it', async (t) => {
  const server = await receiver(t);
  const old = await backend(t, async ({ url, headers, body }) => {
    if (!headers['content-type'].includes('.v1+')) return [415, { code: 'InvalidContentType' }];
    const reply = await call(server.url + url, 'POST', body, { 'content-type': headers['content-type'] });
    return [reply.status, reply.bytes];
  });
  const run = startRun(t, old.endpoint, 3);
  run.meter.createHistogram('h').record(2);
  await run.provider.forceFlush();
  await run.provider.forceFlush();
  assert.deepEqual(
    old.requests.map(({ status }) => status),
    [415, 200, 200],
  );
  assert.deepEqual([await lastOf(server, 'u'), (await server.query('h'))[0].quantiles['0.5']], [[3], 2]);
});
