// What the server makes of stock senders' running totals and buckets.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OTLPMetricExporter as JsonExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPMetricExporter as ProtobufExporter } from '@opentelemetry/exporter-metrics-otlp-proto';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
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
import { only, view } from '../support/sdk.mjs';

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
