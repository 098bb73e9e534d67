import assert from 'node:assert/strict';
import { test } from 'node:test';
import { AggregationTemporality, DataPointType } from '@opentelemetry/sdk-metrics';
import { Sketch } from 'otel-sketch';
import '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { captured, only, resourceOf } from '../support/sdk.mjs';

/** Feeds cumulative points through a MetricProducer. `next` takes `[value, start, attributes]` for each. */
function producing(t, way, shape) {
  let [dataPoints, clock] = [[], 1000];
  const descriptor = { name: 'm', unit: '', description: '' };
  const collect = async () => {
    const metrics = [
      { descriptor, aggregationTemporality: AggregationTemporality.CUMULATIVE, ...shape, dataPoints },
    ];
    return {
      errors: [],
      resourceMetrics: { resource: resourceOf({}), scopeMetrics: [{ scope: { name: 'p' }, metrics }] },
    };
  };
  const setup = captured(t, { way, metricProducers: [{ collect }] });
  const next = (points, seconds = 5) => {
    clock += seconds;
    dataPoints = points.map(([value, start = 900, attributes = {}]) => ({
      value,
      attributes,
      startTime: [start, 0],
      endTime: [clock, 0],
    }));
    return setup.flush();
  };
  return { ...setup, next };
}

const SUM = { dataPointType: DataPointType.SUM, isMonotonic: true };

for (const way of ['reader', 'exporter']) {
  test(`${way}: a cumulative sum becomes deltas, across resets`, async (t) => {
    const { next } = producing(t, way, SUM);
    const deltas = [];
    for (const point of [[10], [15], [15], [4], [6], [100, 1026]]) deltas.push((await next([point]))[0]?.sum);
    assert.deepEqual(deltas, [10, 5, undefined, 4, 2, 100]);
  });

  test(`${way}: a cumulative exponential histogram becomes deltas, also when its scale drops`, async (t) => {
    const { next } = producing(t, way, { dataPointType: DataPointType.EXPONENTIAL_HISTOGRAM });
    const running = new Sketch({ maxBins: 160 });
    const add = async (values) => {
      for (const value of values) running.add(value);
      return (await next([[running.toExponentialHistogram()]]))[0];
    };
    await add([10, 10, 10, 11]);
    const delta = await add([0, 200, 300, 400]);
    assert.deepEqual(only(delta, 'count sum min max start'), {
      count: 4,
      sum: 900,
      min: 0,
      max: 400,
      start: 1005_000,
    });
    assertNear(delta.sketch.quantile(0.5), 200, delta.sketch.relativeAccuracy);
    assert.deepEqual(only(await add([50]), 'count sum min max'), {
      count: 1,
      sum: 50,
      min: undefined,
      max: undefined,
    });
  });
}

test('cumulative explicit buckets become deltas', async (t) => {
  const { next } = producing(t, 'reader', { dataPointType: DataPointType.HISTOGRAM });
  const point = (counts, sum, max) => [{ buckets: { boundaries: [10, 20], counts }, sum, min: 1, max }];
  await next([point([5, 0, 1], 40, 25)]);
  const [delta] = await next([point([5, 3, 2], 185, 100)]);
  assert.deepEqual(only(delta, 'count sum max'), { count: 4, sum: 145, max: 100 });
  assertNear(delta.sketch.quantile(0.5), 15);
});

test('at its limit it refuses new series until old ones are idle, and counts none twice', async (t) => {
  const { next, errors } = producing(t, 'reader', SUM);
  assert.equal((await next(times(50_001, (id) => [7, 900, { id }]))).length, 50_000);
  assert.match(errors[0], /more than 50000 cumulative series/);
  assert.equal((await next([[1, 901, { id: 'new' }]], 700)).length, 1);
  assert.deepEqual(await next([[8, 900, { id: 0 }]]), []);
  assert.equal((await next([[10, 900, { id: 0 }]]))[0].sum, 2);
  assert.equal(errors.length, 2);
});

test('a point that makes no sense, or a producer that throws, costs no other', async (t) => {
  const { next, errors } = producing(t, 'reader', SUM);
  assert.equal((await next([[NaN], [{}, 900, { a: 1 }], [3, 900, { a: 2 }]])).length, 1);
  assert.equal(errors.length, 2);

  const broken = captured(t, { metricProducers: [{ collect: () => assert.fail('broken producer') }] });
  broken.meter.createCounter('c').add(1);
  assert.equal((await broken.flush()).length, 1);
  assert.match(broken.errors[0], /broken producer/);
});
