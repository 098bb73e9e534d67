import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { SketchMetricReader } from 'otel-sketch';
import { diagnostics } from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, lateResource, only, view } from '../support/sdk.mjs';

const byName = (aggregates) => Object.fromEntries(aggregates.map((aggregate) => [aggregate.name, aggregate]));
const STATISTICS = 'count sum min max first last';

for (const way of ['reader', 'exporter']) {
  describe(`through the ${way}`, () => {
    test('counters and histograms travel as deltas, and levels stay known while they do not change', async (t) => {
      const { meter, flush } = captured(t, { way });
      const [counter, updown] = [meter.createCounter('counter'), meter.createUpDownCounter('updown')];
      const [gauge, histogram] = [meter.createGauge('gauge'), meter.createHistogram('histogram')];
      let observed = 10;
      meter.createObservableCounter('o.counter').addCallback((result) => result.observe(observed));
      meter.createObservableUpDownCounter('o.updown').addCallback((result) => result.observe(-observed));
      meter.createObservableGauge('o.gauge').addCallback((result) => result.observe(observed / 2));
      const values = async () =>
        Object.fromEntries(
          (await flush()).map((a) => [
            `${a.name} ${a.kind}`,
            /^(gauge|updown)/.test(a.kind) ? a.last : a.sum,
          ]),
        );

      for (const value of [3, 4]) {
        counter.add(value);
        updown.add(-value);
        gauge.record(value);
        histogram.record(value);
      }
      const levels = { 'updown updown': -7, 'gauge gauge': 4, 'o.updown updown': -10, 'o.gauge gauge': 5 };
      assert.deepEqual(await values(), {
        ...levels,
        'counter counter': 7,
        'histogram histogram': 7,
        'o.counter counter': 10,
      });
      assert.deepEqual(await values(), { ...levels, 'o.counter counter': 0 });

      observed = 12;
      counter.add(1);
      updown.add(2);
      const moved = { ...levels, 'updown updown': -5, 'o.updown updown': -12, 'o.gauge gauge': 6 };
      assert.deepEqual(await values(), { ...moved, 'counter counter': 1, 'o.counter counter': 2 });
      observed = 3;
      assert.equal((await values())['o.counter counter'], 3, 'a counter that was reset counts from zero');
    });

    test('latencies in seconds come out within 1%', async (t) => {
      const { meter, flush } = captured(t, { way });
      const values = [0, 1e-9, 86400, ...times(20_000, seeded(1).latency)];
      const histogram = meter.createHistogram('latency', {
        unit: 's',
        advice: { explicitBucketBoundaries: [1, 2] },
      });
      for (const value of values) histogram.record(value, { route: '/' });
      const [aggregate] = await flush();
      assert.deepEqual(only(aggregate, 'unit attributes count sum min max'), {
        ...{ unit: 's', attributes: { route: '/' }, count: values.length },
        ...{ sum: total(values), min: 0, max: 86400 },
      });
      assert.ok(aggregate.sketch.relativeAccuracy < 0.0055);
      for (const q of [0.01, 0.5, 0.99, 0.999])
        assertNear(aggregate.sketch.quantile(q), exactQuantile(sorted(values), q), 0.0055);
    });

    test('relativeAccuracy is passed on, and zeros alone do not coarsen a sketch', async (t) => {
      const { meter, flush } = captured(t, { way, relativeAccuracy: 0.001 });
      meter.createHistogram('zeros').record(0);
      for (const value of [1, 1000]) meter.createHistogram('wide').record(value);
      for (const { sketch } of await flush()) assertNear(sketch.relativeAccuracy, 0.000677, 0.01);
    });

    test("a View's explicit buckets are converted, with exact statistics and no claim of 1%", async (t) => {
      const { meter, flush } = captured(t, {
        way,
        views: [view({ instrumentName: 'h', boundaries: [0, 5, 10] })],
      });
      const values = [0.01, 0.02, 0.03, 0.04, 7, 30];
      for (const value of values) meter.createHistogram('h').record(value);
      const [aggregate] = await flush();
      assert.deepEqual(only(aggregate, 'count sum min max'), {
        count: 6,
        sum: total(values),
        min: 0.01,
        max: 30,
      });
      assert.equal(aggregate.sketch.toExponentialHistogram().zeroCount, 0);
      // The sum leaves 2.06 above the buckets' lower ends, which are 2.06 wide for three values and for the fourth.
      assertNear(aggregate.sketch.quantile(0.5), 0.01 + 2.06 / 4, 0.02);
      assertNear(aggregate.sketch.quantile(0.8), 5 + 2.06 / 4);
      assert.equal(aggregate.sketch.relativeAccuracy, 1);
    });

    test('the cardinality limit sends the rest to the overflow series', async (t) => {
      const { meter, flush } = captured(t, { way });
      const counter = meter.createCounter('c');
      for (let user = 0; user < 2500; user++) counter.add(1, { user });
      const aggregates = await flush();
      assert.equal(aggregates.length, 2000);
      assert.equal(aggregates.find(({ attributes }) => attributes['otel.metric.overflow']).sum, 501);
    });

    test('resource attributes that come late are awaited', async (t) => {
      const { meter, flush, batches } = captured(t, {
        way,
        resource: lateResource('region', sleep(100, 'eu')),
      });
      meter.createCounter('c').add(1);
      await flush();
      assert.equal(batches[0].source.resource.region, 'eu');
    });
  });
}

test('the reader is a periodic reader on the fast path', (t) => {
  // SDK 3 has one copy for `import` and one for `require`, and the reader extends the second.
  const { PeriodicExportingMetricReader } = createRequire(import.meta.url)('@opentelemetry/sdk-metrics');
  const { reader } = captured(t);
  assert.ok(reader instanceof PeriodicExportingMetricReader && reader instanceof SketchMetricReader);
  assert.equal(reader.mode, 'fast');
});

test('with the reader, counters and levels carry their statistics, and a NaN costs itself alone', async (t) => {
  const { meter, flush, stats, errors } = captured(t);
  const records = [
    (value) => meter.createCounter('counter').add(value),
    (value) => meter.createUpDownCounter('updown').add(value),
    (value) => meter.createGauge('gauge').record(value),
    (value) => meter.createHistogram('histogram').record(value),
  ];
  for (const value of [4, NaN, 1, Infinity, 2]) for (const record of records) record(value);
  const observations = [5, NaN, 8];
  meter.createObservableCounter('observed').addCallback((result) => result.observe(observations.shift()));

  const first = byName(await flush());
  const plain = { count: 3, sum: 7, min: 1, max: 4, first: 4, last: 2 };
  for (const name of ['counter', 'gauge', 'histogram'])
    assert.deepEqual(only(first[name], STATISTICS), plain);
  assert.equal(first.histogram.sumSquares, 21);
  assert.deepEqual(only(first.updown, STATISTICS), { count: 3, sum: 16, min: 4, max: 7, first: 4, last: 7 });
  assert.deepEqual(
    [first.observed.sum, byName(await flush()).observed, byName(await flush()).observed.sum],
    [5, undefined, 3],
  );
  assert.equal(stats().capture.dropped.invalid, 9);
  assert.match(errors[0], /dropped 2 of the values of counter: not finite/);
});

test('the exporter invents no statistic that the SDK does not give, and counts a sum that NaN spoilt', async (t) => {
  const { meter, flush, stats } = captured(t, { way: 'exporter' });
  meter.createCounter('good').add(3);
  meter.createCounter('spoilt').add(NaN);
  const [good, ...rest] = await flush();
  assert.deepEqual(
    [good.sum, good.count, good.min, good.last, rest],
    [3, undefined, undefined, undefined, []],
  );
  assert.equal(stats().capture.dropped.invalid, 1);
});

test('a View that renames or filters still gets a sketch, and one that drops is obeyed', async (t) => {
  const views = [
    view({ instrumentName: 'a', name: 'renamed' }),
    view({ instrumentName: 'b', keep: ['route'], aggregationCardinalityLimit: 2 }),
    view({ instrumentName: 'c', drop: true }),
  ];
  const { meter, flush } = captured(t, { views });
  for (const name of ['a', 'b', 'c']) {
    const histogram = meter.createHistogram(name);
    for (let user = 1; user <= 101; user++)
      histogram.record(user / 1000, name === 'a' ? {} : { route: '/', user });
    if (name === 'b') histogram.record(1, { route: '/other' });
  }
  const [renamed, filtered, overflow, ...rest] = await flush();
  assert.deepEqual([renamed.name, filtered.attributes, rest], ['renamed', { route: '/' }, []]);
  assert.deepEqual(overflow.attributes, { 'otel.metric.overflow': true });
  for (const { sketch } of [renamed, filtered]) assertNear(sketch.quantile(0.5), 0.051);
});

test('recording never throws, whatever the attributes', async (t) => {
  const { meter, flush, stats } = captured(t);
  const counter = meter.createCounter('c');
  const circular = {};
  circular.self = circular;
  const throwing = Object.defineProperty({}, 'key', { enumerable: true, get: () => assert.fail('thrown') });
  for (const attributes of [throwing, circular, { big: 1n }]) counter.add(1, attributes);
  for (const attributes of [null, { long: 'x'.repeat(10_000) }, { object: { a: 1 }, torn: '\ud800' }])
    counter.add(1, attributes);
  const [cyclic, big, none, long, odd] = (await flush()).map(({ attributes }) => attributes);
  assert.deepEqual([none, long.long.length, odd], [{}, 1024, { object: '{"a":1}', torn: '�' }]);
  assert.deepEqual([cyclic, big, stats().capture.dropped.invalid], [{ self: '[object]' }, { big: '1' }, 1]);
});

test('a callback or a detector that hangs costs nothing else', async (t) => {
  diagnostics();
  const never = new Promise(() => {});
  const { meter, flush, errors } = captured(t, {
    exportTimeoutMillis: 1000,
    resource: lateResource('region', never),
  });
  meter.createObservableGauge('stuck').addCallback(() => never);
  meter.createCounter('c').add(1);
  assert.deepEqual(Object.keys(byName(await flush())), ['c']);
  assert.match(errors[0], /collecting failed/);
});
