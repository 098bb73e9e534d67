// What the server makes of stock senders' running totals and buckets.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OTLPMetricExporter as JsonExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPMetricExporter as ProtobufExporter } from '@opentelemetry/exporter-metrics-otlp-proto';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { statsumSink } from 'otel-sketch';
import {
  CUMULATIVE_COUNTER,
  countAt,
  DELTA_COUNTER,
  folded,
  MINUTE,
  otlpBody,
  postOtlp,
} from '../support/bodies.mjs';
import { call, receiver } from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, only, view } from '../support/sdk.mjs';

const now = Date.now();
const MONTH_AGO = now - 30 * 1440 * MINUTE;
const ago = (seconds) => now - seconds * 1000;
const sumOf = async ({ query }, name) => (await query(name))[0]?.sum;
const postTotal = ({ url }, name, start, end, asDouble, resource) =>
  postOtlp(url, name, 'sum', CUMULATIVE_COUNTER, [{ start, end, asDouble }], resource);

function stock(t, { url }, Exporter = ProtobufExporter, views = []) {
  const exporter = new Exporter({ url: `${url}/v1/metrics` });
  const reader = new PeriodicExportingMetricReader({ exporter, exportIntervalMillis: 60 * MINUTE });
  const provider = new MeterProvider({ readers: [reader], views });
  t.after(() => provider.shutdown());
  return { meter: provider.getMeter('stock'), flush: () => provider.forceFlush() };
}

test('an old total is only where counting starts, in whatever order its points come', async (t) => {
  const server = await receiver(t);
  const points = [
    [30, 1_000_000],
    [20, 1_000_010],
    [10, 1_000_015],
  ];
  for (const [name, order] of Object.entries({ a: [0, 1, 2], b: [2, 0, 1], c: [1, 2, 0], d: [2, 1, 0] })) {
    for (const at of order)
      await postTotal(server, name, MONTH_AGO, ago(points[at][0]), points[at][1], { name });
    assert.equal(await sumOf(server, name), 15, name);
  }
});

test('a series that a known writer adds counts whole, but not one in a second part of its first export', async (t) => {
  const server = await receiver(t);
  await postTotal(server, 'requests', MONTH_AGO, ago(20), 1000);
  await postTotal(server, 'bytes', MONTH_AGO, ago(20), 5000);
  await postTotal(server, 'errors', MONTH_AGO, ago(10), 1);
  assert.deepEqual([await sumOf(server, 'bytes'), await sumOf(server, 'errors')], [undefined, 1]);
});

test("a start at the point's own time is unknown, whether the next points repeat that or refer to it", async (t) => {
  const server = await receiver(t);
  for (const [at, total] of [100, 110, 120].entries()) {
    await postTotal(server, 'repeats', ago(30 - 10 * at), ago(30 - 10 * at), total);
    await postTotal(server, 'refers', ago(30), ago(30 - 10 * at), total);
  }
  assert.deepEqual([await sumOf(server, 'repeats'), await sumOf(server, 'refers')], [20, 20]);
});

test('the stock JavaScript exporter counts whole also within the millisecond of its start', async (t) => {
  const server = await receiver(t);
  const { meter, flush } = stock(t, server);
  meter.createObservableCounter('seen').addCallback((result) => result.observe(5));
  await flush();
  assert.equal(await sumOf(server, 'seen'), 5);
});

test('a writer stays one when its resource gains or loses an attribute, and two when they differ in one', async (t) => {
  const server = await receiver(t);
  const shop = { 'service.name': 'shop' };
  for (const [at, resource] of [shop, { ...shop, pod: 'x' }, shop].entries())
    await postTotal(server, 'one', ago(60), ago(30 - at), 100 + at, resource);
  for (const [at, worker] of ['1', '2', '1', '2'].entries())
    await postTotal(server, 'two', ago(61), ago(30 - at), 100 + at, { ...shop, worker });
  assert.deepEqual([await sumOf(server, 'one'), await sumOf(server, 'two')], [102, 102 + 103]);
});

test('a report from before its resource changed may arrive late, or first', async (t) => {
  const server = await receiver(t);
  const id = { 'service.instance.id': 'x' };
  const changes = {
    gained: [{}, { pod: 'p' }],
    changed: [
      { ...id, zone: 'a' },
      { ...id, zone: 'b' },
    ],
  };
  for (const [change, [before, after]] of Object.entries(changes)) {
    for (const order of ['1324', '3124', '3412']) {
      const name = `${change}${order}`;
      for (const turn of [...order].map(Number)) {
        const resource = { 'service.name': name, ...(turn < 3 ? before : after) };
        await postTotal(server, name, ago(100), ago(90 - turn * 10), turn * 100, resource);
      }
      assert.equal(await sumOf(server, name), 400, name);
    }
  }
});

test('a writer with an instance id stays one when an attribute changes, unless several share that id', async (t) => {
  const server = await receiver(t);
  const resource = (label) => ({ 'service.instance.id': 'x', label });
  for (const [at, label] of ['a', 'a', 'b', 'b'].entries())
    await postTotal(server, 'one', ago(60), ago(40 - 10 * at), 100 * (at + 1), resource(label));
  for (const round of [1, 2, 3]) {
    for (const [at, label] of ['a', 'b'].entries())
      await postTotal(server, 'two', ago(61), ago(40 - 10 * round) + at, 100 * round, resource(label));
  }
  assert.deepEqual([await sumOf(server, 'one'), await sumOf(server, 'two')], [400, 600]);
});

/** Posts `[seconds ago, total]` with one start, and gives what has been counted. */
async function counted(server, name, totals, resource) {
  for (const [seconds, total] of totals)
    await postTotal(server, name, ago(100), ago(seconds), total, resource);
  return sumOf(server, name);
}
const inTurn = (...totals) => totals.map((total, at) => [90 - at, total]);

test('workers that share their resource and their only start are told apart by their totals', async (t) => {
  const server = await receiver(t);
  assert.equal(await counted(server, 'high', inTurn(100, 7, 200, 14, 300, 21)), 321);
  assert.equal(await counted(server, 'low', inTurn(7, 100, 14, 200, 21, 300)), 321);
  assert.equal(await counted(server, 'idle', inTurn(100, 1, 100, 1, 1, 1, 1, 1, 100, 1)), 101);
  assert.equal(await counted(server, 'three', inTurn(900, 50, 1, 901, 51, 2, 3, 52, 902)), 957);
  const overtaken = [...inTurn(100, 7), [70, 300], [80, 200], [75, 14]];
  assert.equal(await counted(server, 'overtaken', overtaken), 314);
});

test('a total that falls and stays down was reset', async (t) => {
  const server = await receiver(t);
  const withId = { 'service.instance.id': 'x' };
  assert.equal(await counted(server, 'slow', inTurn(100, 5, 20, 40, 60, 120)), 220);
  assert.equal(await counted(server, 'fast', inTurn(100, 5, 120), withId), 220);
  assert.equal(
    await counted(
      server,
      'late',
      [
        [90, 100],
        [70, 5],
        [80, 110],
        [60, 8],
      ],
      withId,
    ),
    118,
  );
});

test('stock workers that begin one series in the same millisecond are told apart by their other starts', async (t) => {
  const server = await receiver(t);
  const workers = [stock(t, server), stock(t, server)];
  let time = ago(20);
  t.mock.method(Date, 'now', () => time);
  for (const { meter } of workers) {
    time++;
    meter.createCounter('boot').add(1);
  }
  for (let round = 0; round < 5; round++) {
    time += 1000;
    for (const { meter } of workers) {
      meter.createCounter('job').add(1);
      meter.createUpDownCounter('held').add(2);
    }
    for (const { flush } of workers) {
      time++;
      await flush();
    }
  }
  assert.deepEqual([await sumOf(server, 'job'), (await server.query('held'))[0].last], [10, 20]);
});

/** Posts a worker's totals, each as `[its attribute, start, total]`. All workers have the same resource. */
function postWorker({ url }, end, ...totals) {
  const points = totals.map(([key, start, asDouble]) => ({ start, end, asDouble, attributes: { key } }));
  return postOtlp(url, 'c', 'sum', CUMULATIVE_COUNTER, points);
}

test('a worker that has only a start in common with another is new, so its old total is not counted', async (t) => {
  const server = await receiver(t);
  await postWorker(server, ago(40), ['boot', ago(90), 1], ['job', ago(50), 1]);
  await postWorker(server, ago(30), ['old', MONTH_AGO, 1_000_000], ['other job', ago(50), 1]);
  assert.equal(await sumOf(server, 'c'), 3);
});

test('twins keep their own totals beside a third worker that has only their start', async (t) => {
  const server = await receiver(t);
  const workers = [
    [
      ['boot', ago(93), 1],
      ['job', ago(80), 10],
    ],
    [
      ['boot', ago(92), 1],
      ['job', ago(80), 10],
    ],
    [
      ['other boot', ago(91), 1],
      ['other job', ago(80), 10],
    ],
  ];
  for (let turn = 0; turn < 9; turn++) await postWorker(server, ago(70 - turn), ...workers[turn % 3]);
  assert.equal(await sumOf(server, 'c'), 33);
});

test('a fall by rounding is no reset', async (t) => {
  const server = await receiver(t);
  assertNear(await counted(server, 'c', inTurn(1000.3000000000001, 1000.3, 1001.3)), 1001.3, 1e-12);
  assert.equal(await counted(server, 'real', inTurn(1000.5, 1000.25)), 2000.75);
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })] });
  const totals = [0.1 + 0.2 + 0.3, 0.3 + 0.2 + 0.1, 1.6];
  meter.createObservableCounter('seen').addCallback((result) => result.observe(totals.shift() ?? 1.6));
  for (let round = 0; round < 3; round++) await provider.forceFlush();
  assertNear(await sumOf(server, 'seen'), 1.6, 1e-12);
});

test("a total goes on counting when its sender's clock jumps ahead or back, even to before its start", async (t) => {
  const server = await receiver(t);
  const clocks = { ahead: [30, -86_400, 10, 0], back: [10, 0, 40, 30], beforeStart: [90, 130, 120, 80] };
  for (const [name, seconds] of Object.entries(clocks)) {
    const totals = seconds.map((second, at) => [second, 10 * (at + 1)]);
    assert.equal(await counted(server, name, totals, { name }), 40, name);
  }
});

test('a sender is told once that a total was too old to count', async (t) => {
  const server = await receiver(t);
  const first = await postTotal(server, 'job', ago(1300), ago(10), 500);
  assert.match(first.json().partialSuccess.errorMessage, /^1 running totals began over 15 minutes before/);
  assert.deepEqual((await postTotal(server, 'job', ago(1300), ago(0), 501)).json(), {});
});

test('equal bodies with no timestamps are no retries', async (t) => {
  const server = await receiver(t);
  for (let post = 0; post < 10; post++)
    await postOtlp(server.url, 'c', 'sum', DELTA_COUNTER, [{ start: 0, end: 0, asDouble: 1 }]);
  assert.equal(await sumOf(server, 'c'), 10);
});

test('maps, nested lists and long ids are one series in both encodings, and apart where they differ', async (t) => {
  const server = await receiver(t);
  const values = [
    { a: 1, b: { c: [true, 'x'] } },
    { b: { c: [true, 'x'] }, a: 1 },
    { a: 2 },
    [[1], [2]],
    [[1, 2]],
  ];
  for (const Exporter of [ProtobufExporter, JsonExporter]) {
    for (const value of values) {
      const { meter, flush } = stock(t, server, Exporter);
      meter.createCounter('c').add(1, { value });
      await new Promise((resolve) => setTimeout(resolve, 2));
      await flush();
    }
  }
  assert.deepEqual((await server.query('c', { by: 'value' })).map(({ sum }) => sum).sort(), [2, 2, 2, 4]);
  const body = otlpBody('ids', 'sum', DELTA_COUNTER, [{ asDouble: 1 }, { asDouble: 1 }]);
  body.resourceMetrics[0].scopeMetrics[0].metrics[0].sum.dataPoints.forEach((point, at) => {
    point.attributes = [{ key: 'id', value: { intValue: `900719925474099${2 + at}` } }];
  });
  await call(`${server.url}/v1/metrics`, 'POST', body);
  assert.equal((await server.query('ids', { by: 'id' })).length, 2);
});

test("cumulative default buckets are bounded and placed by the sender's min, max and sum", async (t) => {
  const server = await receiver(t);
  const { meter, flush } = stock(t, server);
  for (let round = 0; round < 3; round++) {
    for (let value = 0; value < 100; value++) meter.createHistogram('same').record(0.05);
    for (const value of round === 0 ? [0.01, 4] : times(100, () => 0.05))
      meter.createHistogram('after').record(value);
    await flush();
  }
  const [[same], [after]] = [await server.query('same'), await server.query('after')];
  assert.deepEqual(only(same, 'count min max quantiles'), {
    count: 300,
    min: 0.05,
    max: 0.05,
    quantiles: { 0.5: 0.05, 0.95: 0.05, 0.99: 0.05 },
  });
  assert.deepEqual(only(after, 'count min max'), { count: 202, min: 0.01, max: 4 });
  assertNear(after.quantiles['0.5'], 0.05);
});

test('for any buckets, quantiles lie within the values, and within the accuracy that is claimed', async (t) => {
  const server = await receiver(t);
  const random = seeded(1);
  const layouts = [
    [],
    [1],
    [0, 5, 10, 25],
    times(60, (at) => 0.01 * 1.3 ** at),
    times(400, (at) => 400 + at / 2),
  ];
  const views = layouts.map((boundaries, at) => view({ instrumentName: `h${at}.*`, boundaries }));
  const { meter, flush } = stock(t, server, ProtobufExporter, views);
  const draws = [
    random.latency,
    () => 400 + 200 * random.uniform(),
    () => random.pick([0, Number.MIN_VALUE, 1, 5, 1e300]),
  ];
  const cases = layouts.flatMap((_, layout) =>
    draws.map((draw, at) => ({ name: `h${layout}.${at}`, draw, values: [] })),
  );
  for (const size of [1, 2, 200, 0, 30]) {
    for (const { name, draw, values } of cases) {
      for (const value of times(size, draw)) {
        values.push(value);
        meter.createHistogram(name).record(value);
      }
    }
    await flush();
  }
  await folded(server.url);
  for (const { name, values } of cases) {
    const [{ quantiles, relativeAccuracy, count }] = await server.query(name, { q: '0,0.1,0.5,0.9,0.99,1' });
    const ascending = sorted(values);
    assert.equal(count, values.length);
    for (const [q, value] of Object.entries(quantiles)) {
      assert.ok(value >= ascending[0] && value <= ascending.at(-1), `${name} at ${q} is ${value}`);
      if (relativeAccuracy < 1)
        assertNear(value, exactQuantile(ascending, Number(q)), relativeAccuracy, `${name} at ${q}`);
    }
  }
  assert.ok((await server.query('h4.1'))[0].relativeAccuracy < 0.01);
});

test('a zero threshold is part of the claimed accuracy, and a defect costs its own point alone', async (t) => {
  const server = await receiver(t);
  const good = {
    count: 3,
    scale: 6,
    zeroCount: 2,
    zeroThreshold: 0.5,
    positive: { offset: 64, bucketCounts: [1] },
  };
  const defects = [
    { ...good, count: 4 },
    { ...good, min: 9, max: 1 },
    { ...good, scale: 99 },
    { ...good, positive: 7 },
  ];
  const answer = await postOtlp(server.url, 'h', 'exponentialHistogram', { aggregationTemporality: 1 }, [
    ...defects,
    good,
  ]);
  assert.equal(answer.json().partialSuccess.rejectedDataPoints, defects.length);
  assert.deepEqual(only((await server.query('h'))[0], 'count relativeAccuracy'), {
    count: 3,
    relativeAccuracy: 1,
  });
});

test('after an absurd increment, the total for Prometheus starts anew and grows again', async (t) => {
  const { url } = await receiver(t);
  const scrape = async (name) =>
    Number(new RegExp(`^${name}_total\\S* (.*)`, 'm').exec((await call(`${url}/metrics`, 'GET')).text)[1]);
  for (const [name, absurd] of Object.entries({ wrapped: [2 ** 64], endless: [1e308, 1e308] })) {
    let second = 50;
    for (const amount of [5, ...absurd, 3]) await countAt(url, name, ago(second--), amount);
    const before = await scrape(name);
    await folded(url);
    await countAt(url, name, ago(second), 4);
    assert.deepEqual([before, await scrape(name)], [3, 7]);
  }
});
