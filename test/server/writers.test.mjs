// Levels of writers that come and go.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { folded, MINUTE, NOON, otlpBody, postOtlp } from '../support/bodies.mjs';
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
      clock.set(NOON + at * 20 * SECOND);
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

test('late reports keep their writer alive if they come in its rhythm, but not as a backlog', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  const lags = { slow: [180, 180, 180], queued: [0, 0, 25], backlog: [45, 35, 25] };
  for (const [name, seconds] of Object.entries(lags)) {
    for (const [round, lag] of seconds.entries()) {
      const end = NOON + round * 10 * SECOND;
      clock.set(end + lag * SECOND);
      await postOtlp(
        server.url,
        name,
        'sum',
        CUMULATIVE_LEVEL,
        [{ start: NOON - MINUTE, end, asDouble: 4 }],
        { name },
      );
    }
    assert.deepEqual(await lastOf(server, name), [name === 'backlog' ? 0 : 4], name);
  }
});

test('a level follows its writer after its clock is set back, and ends when that falls silent', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  for (const back of [25, 60, 123]) {
    const name = `back${back}`;
    for (let round = 0; round < 20; round++) {
      clock.set(NOON + round * 10 * SECOND);
      const end = NOON + (round * 10 - (round < 3 ? 0 : back)) * SECOND;
      const point = { start: NOON - 10 * MINUTE, end, asDouble: 100 + round };
      await postOtlp(server.url, name, 'sum', CUMULATIVE_LEVEL, [point], { name });
      // The first report after the step looks like one that was overtaken.
      assert.deepEqual(
        await lastOf(server, name),
        [round === 3 ? 102 : 100 + round],
        `${name}, round ${round}`,
      );
    }
    clock.set(NOON + 210 * SECOND);
    assert.deepEqual(await lastOf(server, name), [0], name);
  }
});

test("one report from the future neither holds a writer's level nor stretches its life", async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  for (const [round, ahead] of [-25, 86_400, -25].entries()) {
    clock.set(NOON + round * 10 * SECOND);
    const point = { start: NOON - MINUTE, end: NOON + (round * 10 + ahead) * SECOND, asDouble: round };
    await postOtlp(server.url, 'u', 'sum', CUMULATIVE_LEVEL, [point]);
  }
  assert.deepEqual(await lastOf(server, 'u'), [2]);
  clock.set(NOON + 3 * MINUTE);
  assert.deepEqual(await lastOf(server, 'u'), [0]);
});

test('a gauge of one sender without an id is not averaged with itself, and those of two are', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const server = await receiver(t);
  // Each point is its start and end in seconds, its value, and perhaps an attribute.
  const gauges = {
    moving: [
      [
        [7, 10, 100],
        [17, 20, 200],
        [27, 30, 600],
      ],
      [600],
    ],
    rotating: [
      [
        [5, 10, 1, 'a'],
        [15, 20, 2, 'b'],
        [25, 30, 3, 'a'],
        [35, 40, 4, 'b'],
      ],
      [3, 4],
    ],
    overtaken: [
      [
        [0, 10, 1],
        [20, 30, 3],
        [10, 20, 2],
      ],
      [3],
    ],
    two: [
      [
        [0, 10, 100],
        [5, 15, 200],
      ],
      [150],
    ],
    joining: [
      [
        [30, 40, 100],
        [40, 50, 100],
        [52, 55, 200],
      ],
      [150],
    ],
  };
  for (const [name, [points, wanted]] of Object.entries(gauges)) {
    for (const [from, to, asDouble, queue = ''] of points) {
      clock.set(NOON + MINUTE);
      const point = { start: NOON + from * SECOND, end: NOON + to * SECOND, asDouble, attributes: { queue } };
      await postOtlp(server.url, name, 'gauge', {}, [point], { 'service.name': name });
    }
    assert.deepEqual(await lastOf(server, name, { by: 'queue' }), wanted, name);
  }
});

test('a report that was overtaken is no sign of a slow clock, so its gauge counts no longer', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t);
  const reports = [
    { from: 0, arrives: 60, queue: 'a', asDouble: 1 },
    { from: 120, arrives: 180, queue: 'b', asDouble: 3 },
    { from: 60, arrives: 181, queue: 'a', asDouble: 2 },
    { from: 180, arrives: 240, queue: 'a', asDouble: 4 },
  ];
  for (const { from, arrives, queue, asDouble } of reports) {
    clock.set(NOON + arrives * SECOND);
    const start = NOON + from * SECOND;
    const point = { start, end: start + MINUTE, asDouble, attributes: { queue } };
    await postOtlp(server.url, 'g', 'gauge', {}, [point], { 'service.name': 'one' });
  }
  clock.set(NOON + 245 * SECOND);
  assert.deepEqual(await lastOf(server, 'g', { where: 'queue=a' }), [4]);
});

test('a first report with only a gauge is known for its writer when one with a total has overtaken it', async (t) => {
  sharedClock(t, NOON + 25 * SECOND);
  const server = await receiver(t);
  const gaugeAt = (seconds, asDouble) =>
    otlpBody('g', 'gauge', {}, [{ start: NOON, end: NOON + seconds * SECOND, asDouble }]);
  const total = { start: NOON + 15 * SECOND, end: NOON + 20 * SECOND, asDouble: 1 };
  const metricsOf = (body) => body.resourceMetrics[0].scopeMetrics[0].metrics;
  const second = gaugeAt(20, 300);
  metricsOf(second).push(...metricsOf(otlpBody('u', 'sum', CUMULATIVE_LEVEL, [total])));
  for (const body of [second, gaugeAt(10, 100)]) await call(`${server.url}/v1/metrics`, 'POST', body);
  assert.deepEqual(await lastOf(server, 'g'), [300]);
});

test('changes of an up-down counter add up to its level in any order', async (t) => {
  sharedClock(t, NOON + 31 * SECOND);
  const server = await receiver(t);
  for (const [name, order] of Object.entries({ a: [0, 2, 1], b: [2, 1, 0], c: [1, 2, 0] })) {
    for (const round of order) {
      const start = NOON + round * 10 * SECOND;
      const point = { start, end: start + 10 * SECOND, asDouble: [5, -2, 4][round] };
      await postOtlp(server.url, name, 'sum', { aggregationTemporality: 1 }, [point], {
        'service.name': name,
      });
    }
    assert.deepEqual(await lastOf(server, name), [7], name);
  }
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
