import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dattssSink, otlpSink, Sketch, statsumSink } from 'otel-sketch';
import { decodeMessage } from '../../dist/encoding/otlp-schema.js';
import { folded, postOtlp } from '../support/bodies.mjs';
import { backend, receiver } from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const FULL_ACCURACY = 0.00542;
const RESIDUE = 0.1 + 0.2 - 0.3;
const TIMESTAMP = 1.8e12;
const FAR = [RESIDUE, TIMESTAMP, 1e-300, 1e300];
const EITHER_SIGN = [...FAR, ...FAR.map((value) => -value)];
const FAR_SETS = [...FAR.map((value) => [value]), FAR, EITHER_SIGN];

function sketchOf(values, options) {
  const sketch = new Sketch(options);
  for (const value of values) sketch.add(value);
  return sketch;
}

function latencies(count, seed = 1) {
  const random = seeded(seed);
  return times(count, random.latency);
}

function assertQuantiles(quantileOf, values, accuracy = FULL_ACCURACY, quantiles = [0.01, 0.5, 0.9, 0.99]) {
  const ascending = sorted(values);
  for (const q of quantiles) assertNear(quantileOf(q), exactQuantile(ascending, q), accuracy, `q=${q}`);
}

test('far values leave every rank at full accuracy, in little memory, whether they come first or last', () => {
  const usual = latencies(2000);
  for (const far of FAR_SETS) {
    const [first, last] = [sketchOf([...far, ...usual]), sketchOf([...usual, ...far])];
    assert.deepEqual(first.bins(), last.bins());
    assert.ok(first.relativeAccuracy < FULL_ACCURACY);
    const everyRank = times(4001, (step) => step / 4000);
    assertQuantiles((q) => first.quantile(q), [...far, ...usual], FULL_ACCURACY, everyRank);
    for (const { binBytes } of [first, last]) assert.ok(binBytes < 5000, `${binBytes} bytes`);
  }
});

test('the scale drops only past 3,072 bins in use, and the same in any order of adding and merging', () => {
  const random = seeded(2);
  const spread = (count) => times(count, (step) => 2 ** ((step * 9 + 0.5) / 64 - 900));
  assert.ok(sketchOf(spread(3072)).relativeAccuracy < FULL_ACCURACY);
  assert.ok(sketchOf(spread(3073)).relativeAccuracy > FULL_ACCURACY);
  for (const values of [spread(3072), spread(3073), [...spread(9000), ...latencies(3000), -1, -1e200]]) {
    const parts = times(5, () => new Sketch());
    for (const value of random.shuffled(values)) random.pick(parts).add(value);
    const merged = new Sketch();
    for (const part of parts) merged.merge(Sketch.fromBytes(part.toBytes({ version: random.pick([1, 2]) })));
    assert.deepEqual(merged.bins(), sketchOf(values).bins());
    assertQuantiles((q) => merged.quantile(q), values, merged.relativeAccuracy);
    assert.ok(merged.binBytes <= 3072 * 56);
  }
});

test('an explicit maxBins limits the span, so a far value lowers the scale', () => {
  const sketch = sketchOf([1e-300, 1], { maxBins: 3072 });
  assert.equal(sketch.toExponentialHistogram().scale, 1);
  assertNear(sketch.relativeAccuracy, 0.1716);
});

test('contiguous buckets fold the far values, and keep the others and the statistics', () => {
  const usual = latencies(2000);
  for (const far of FAR_SETS) {
    const values = [...usual, ...far];
    const sketch = sketchOf(values);
    const histogram = sketch.toExponentialHistogram();
    const { scale, count, sum, min, max, zeroCount, positive, negative } = histogram;
    assert.deepEqual(
      [scale, count, sum, min, max],
      [6, values.length, total(values), Math.min(...values), Math.max(...values)],
    );
    assert.equal(total([zeroCount, ...positive.bucketCounts, ...negative.bucketCounts]), count);
    assert.ok(positive.bucketCounts.length <= 3072 && negative.bucketCounts.length <= 3072);
    const [back, datadog] = [Sketch.fromExponentialHistogram(histogram), sketch.toDDSketch()];
    assertQuantiles((q) => back.quantile(q), values);
    assertQuantiles((q) => datadog.getValueAtQuantile(q), values);
    assert.ok(sketch.relativeAccuracy < FULL_ACCURACY);
  }
  const foldedIn = sketchOf([...usual, 1e200, 1e300]).toExponentialHistogram();
  assert.equal(Sketch.fromExponentialHistogram(foldedIn).relativeAccuracy, 1);
});

test('values that are spread widely are not far: contiguous buckets get a lower scale', () => {
  for (const values of [times(600, (step) => 2 ** (step / 10)), times(60, (step) => 1e10 ** (step - 30))]) {
    const back = Sketch.fromExponentialHistogram(sketchOf(values).toExponentialHistogram());
    assert.ok(back.relativeAccuracy < 0.4);
    assertQuantiles((q) => back.quantile(q), values, back.relativeAccuracy);
  }
});

async function recordWindows(t, sink, windows) {
  const { meter, provider, errors } = instrumented(t, { sinks: [sink] });
  const histogram = meter.createHistogram('wait');
  for (const values of windows) {
    for (const value of values) histogram.record(value);
    await provider.forceFlush();
  }
  assert.deepEqual(errors, []);
}

async function assertAnswer(server, values) {
  const [answer] = await server.query('wait', { q: '0.01,0.5,0.9,0.99' });
  assert.equal(answer.count, values.length);
  assertQuantiles((q) => answer.quantiles[q], values);
  return answer.relativeAccuracy;
}

const WINDOWS = [
  [1e-300],
  [...latencies(1000, 3), RESIDUE, TIMESTAMP],
  [1e300, ...latencies(1000, 4)],
  [0.2],
];

for (const [name, sinkFor] of Object.entries({
  statsum: (endpoint) => statsumSink({ endpoint }),
  dattss: (endpoint) => dattssSink({ endpoint, authKey: 'default' }),
})) {
  test(`${name}: a query has full accuracy beside far values, before and after folding`, async (t) => {
    const server = await receiver(t);
    await recordWindows(t, sinkFor(server.url), WINDOWS);
    assert.ok((await assertAnswer(server, WINDOWS.flat())) < FULL_ACCURACY);
    await folded(server.url);
    assert.ok((await assertAnswer(server, WINDOWS.flat())) < FULL_ACCURACY);
  });
}

test('exponential histograms that come by OTLP keep full accuracy beside far values', async (t) => {
  const server = await receiver(t);
  const points = [[1e300], [...latencies(1000), RESIDUE], [1e-300], [-TIMESTAMP]];
  for (const values of points) {
    const point = sketchOf(values, { maxBins: 10_000 }).toExponentialHistogram();
    await postOtlp(server.url, 'wait', 'exponentialHistogram', { aggregationTemporality: 1 }, [point]);
  }
  await folded(server.url);
  assert.ok((await assertAnswer(server, points.flat())) < FULL_ACCURACY);
});

test('cumulative OTLP: no bucket falls, and a total that began with a far value starts anew', async (t) => {
  const { endpoint, requests } = await backend(t, () => [
    200,
    '',
    { 'content-type': 'application/x-protobuf' },
  ]);
  const later = [[1e-6, TIMESTAMP], [500], [RESIDUE, 1e-7], [TIMESTAMP, 9000], [1e-300], latencies(100, 5)];
  await recordWindows(t, otlpSink({ endpoint, compression: 'none' }), [[1e-300], latencies(100), ...later]);
  const points = requests.map(({ body }) => {
    const [metric] = decodeMessage('Request', body).resourceMetrics[0].scopeMetrics[0].metrics;
    return metric.exponentialHistogram.dataPoints[0];
  });
  assert.deepEqual(
    points.map(({ count }) => Number(count)),
    [1, 100, 102, 103, 105, 107, 108, 208],
  );
  assert.deepEqual(points[1].startTimeUnixNano, points[0].timeUnixNano);
  for (let at = 2; at < points.length; at++) {
    const [before, now] = [points[at - 1], points[at]];
    assert.equal(now.scale, 6);
    assert.ok(Number(now.zeroCount ?? 0) >= Number(before.zeroCount ?? 0));
    before.positive.bucketCounts.forEach((count, slot) => {
      assert.ok(
        Number(now.positive.bucketCounts[slot + before.positive.offset - now.positive.offset]) >=
          Number(count),
      );
    });
  }
});
