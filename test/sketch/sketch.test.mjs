import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { DDSketch } from '@datadog/sketches-js';
import { Sketch } from 'otel-sketch';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';

const shapes = {
  lognormal: (random) => random.latency(),
  pareto: (random) => random.uniform() ** (-1 / 1.2),
  bimodal: (random) => (random.uniform() < 0.9 ? 0.002 : 3) * Math.exp(random.normal() / 10),
  constant: () => 0.1,
  'mixed sign': (random) => random.pick([-1, 0, 1, 1]) * random.latency() + 0,
  'powers of two': (random) => 2 ** (random.below(40) - 20),
  '1e-300 to 1e300': (random) => random.pick([-1, 1]) * 10 ** (random.uniform() * 600 - 300),
};
const accuracies = [undefined, 0.3, 0.05, 0.001, 0.0001];
const quantiles = [...times(201, (step) => step / 200), 0.999, 0.0001];

function sketchOf(values, options) {
  const sketch = new Sketch(options);
  for (const value of values) sketch.add(value);
  return sketch;
}

function assertQuantiles(sketch, values) {
  const ascending = sorted(values);
  for (const q of quantiles) {
    assertNear(sketch.quantile(q), exactQuantile(ascending, q), sketch.relativeAccuracy, `q=${q}`);
  }
}

/** All but the sum, which depends on the order of adding. */
const contents = (sketch) => ({ ...sketch.toExponentialHistogram(), sum: 0 });

for (const [name, draw] of Object.entries(shapes)) {
  const samples = accuracies.flatMap((relativeAccuracy, seed) => {
    const random = seeded(seed);
    return [1, 2, 37, 3000].map((size) => [times(size, () => draw(random)), { relativeAccuracy }, random]);
  });

  test(`${name}: quantiles are within the reported accuracy, and the statistics exact`, () => {
    for (const [values, options] of samples) {
      const sketch = sketchOf(values, options);
      assertQuantiles(sketch, values);
      assert.deepEqual(
        [sketch.count, sketch.sum, sketch.quantile(0), sketch.quantile(1)],
        [values.length, total(values), Math.min(...values), Math.max(...values)],
      );
      if (!name.startsWith('1e')) assert.ok(sketch.relativeAccuracy <= (options.relativeAccuracy ?? 0.0055));
    }
  });

  test(`${name}: merging in any order equals one sketch`, () => {
    for (const [values, options, random] of samples) {
      const parts = times(7, () => new Sketch(options));
      for (const value of values) random.pick(parts).add(value);
      while (parts.length > 1) {
        const [taken] = parts.splice(random.below(parts.length), 1);
        const before = contents(taken);
        random.pick(parts).merge(taken);
        assert.deepEqual(contents(taken), before);
      }
      assert.deepEqual(contents(parts[0]), contents(sketchOf(values, options)));
    }
  });

  test(`${name}: bytes, exponential histograms and DDSketches convert back exactly`, () => {
    for (const [values, options] of samples) {
      const sketch = sketchOf(values, options);
      const expected = sketch.toExponentialHistogram();
      // Version 1 holds far values at the default accuracy or a coarser one.
      const isTooFine = name.startsWith('1e') && options.relativeAccuracy < 0.005;
      for (const version of isTooFine ? [2] : [1, 2]) {
        const decoded = Sketch.fromBytes(sketch.toBytes({ version }));
        assert.equal(
          JSON.stringify([decoded.bins(), decoded.toExponentialHistogram()]),
          JSON.stringify([sketch.bins(), expected]),
        );
      }
      assert.deepEqual(Sketch.fromExponentialHistogram(expected).toExponentialHistogram(), expected);
      if (sketch.relativeAccuracy > 0.9) continue;
      assert.deepEqual(Sketch.fromDDSketch(sketch.toDDSketch()).toExponentialHistogram(), expected);
    }
  });
}

test('sketches of different accuracy merge into exactly the coarser one', () => {
  const random = seeded(1);
  const [a, b] = times(2, () => times(2000, () => shapes['mixed sign'](random)));
  const [fine, coarse] = [{ relativeAccuracy: 0.0001 }, { relativeAccuracy: 0.03 }];
  for (const [first, second] of [
    [fine, coarse],
    [coarse, fine],
  ]) {
    const merged = sketchOf(a, first);
    merged.merge(sketchOf(b, second));
    assert.deepEqual(contents(merged), contents(sketchOf([...a, ...b], coarse)));
  }
});

test('a sketch merged into itself doubles', () => {
  const sketch = sketchOf([-1, 0, 2, 300]);
  sketch.merge(sketch);
  assert.deepEqual(contents(sketch), contents(sketchOf([-1, 0, 2, 300, -1, 0, 2, 300])));
});

test('small sketches merge into a large one exactly, as its counts outgrow one byte and then two', () => {
  const [small, large] = [new Sketch(), new Sketch()];
  const weights = [1, 200, 7];
  for (const [at, weight] of weights.entries()) small.add(2 ** at, weight);
  for (let merges = 1; merges <= 400; merges++) {
    large.merge(small);
    assert.deepEqual(
      large.bins().map(([, count]) => count),
      weights.map((weight) => weight * merges),
    );
  }
});

test('bins are closed above: at scale 6, 3 is bin 101, and 4 is the last bin below 2^2', () => {
  const binOf = (value) => sketchOf([value]).toExponentialHistogram().positive.offset;
  assert.deepEqual([3, 4, 4.000000000000001, 1, 0.5].map(binOf), [101, 127, 128, -1, -65]);
  assert.deepEqual([Number.MIN_VALUE, Number.MAX_VALUE].map(binOf), [-1074 * 64 - 1, 1024 * 64 - 1]);
});

test('the default holds 1 ns to 1 day; past maxBins the accuracy drops and says so', () => {
  assertNear(sketchOf([1e-9, 86400]).relativeAccuracy, 0.005415, 0.001);
  const values = times(500, (step) => 1.02 ** step);
  const bounded = sketchOf(values, { maxBins: 64 });
  assert.ok(bounded.toExponentialHistogram().positive.bucketCounts.length <= 64);
  assertNear(bounded.relativeAccuracy, (2 ** 0.25 - 1) / (2 ** 0.25 + 1), 1e-6);
  assertQuantiles(bounded, values);
});

test('a weight equals repeated adds, at every width of counter, and may be a fraction', () => {
  const weighted = new Sketch();
  const values = [];
  for (const [value, count] of [
    [5, 255],
    [5, 1],
    [7, 65535],
    [7, 1],
    [-2, 3],
  ]) {
    weighted.add(value, count);
    for (let step = 0; step < count; step++) values.push(value);
  }
  assert.deepEqual(weighted.toExponentialHistogram(), sketchOf(values).toExponentialHistogram());
  const fractions = new Sketch();
  fractions.add(1, 0.25);
  fractions.add(100, 2 ** 60);
  assert.deepEqual(
    Sketch.fromBytes(fractions.toBytes())
      .bins()
      .map(([, count]) => count),
    [0.25, 2 ** 60],
  );
});

test('what is not finite is rejected and counted, and costs nothing else', () => {
  const sketch = sketchOf([1, NaN, Infinity, -Infinity, '2', undefined, 3]);
  sketch.add(1, -1);
  sketch.add(1, NaN);
  sketch.add(9, 0);
  assert.deepEqual([sketch.count, sketch.sum, sketch.max, sketch.rejected], [2, 4, 3, 7]);
  assert.deepEqual([sketch.quantile(2), sketch.quantile(NaN), new Sketch().quantile(0.5)], [NaN, NaN, NaN]);
});

test('bad options and bad histograms throw, and name the cause', () => {
  for (const relativeAccuracy of [0, 1, NaN, '0.01']) {
    assert.throws(() => new Sketch({ relativeAccuracy }), /relativeAccuracy must be/);
  }
  for (const maxBins of [1, 100.5, 1e9]) assert.throws(() => new Sketch({ maxBins }), /maxBins must be/);
  const good = sketchOf([1, 2]).toExponentialHistogram();
  const read = (change) => () => Sketch.fromExponentialHistogram({ ...good, ...change });
  assert.throws(read({ scale: 21 }), /scale/);
  assert.throws(read({ positive: { offset: 2 ** 31, bucketCounts: [1] } }), /beyond/);
  assert.throws(read({ positive: { offset: 0, bucketCounts: [-1] } }), /negative/);
});

test('a histogram without sum, min and max gets them from its bins', () => {
  const { sum, min, max, ...bare } = sketchOf([-4, 2, 10]).toExponentialHistogram();
  const sketch = Sketch.fromExponentialHistogram(bare);
  assertNear(sketch.min, min);
  assertNear(sketch.max, max);
  assertNear(sketch.sum, sum, 0.02);
});

test('sketches-js puts the same values into the same bins', () => {
  const random = seeded(4);
  const values = times(5000, () => random.pick([-1, 1]) * random.latency());
  const ours = sketchOf(values).toDDSketch();
  const theirs = new DDSketch({ relativeAccuracy: ours.mapping.relativeAccuracy });
  for (const value of values) theirs.accept(value);
  assert.ok(theirs.mergeable(ours));
  for (const q of quantiles) assert.equal(ours.getValueAtQuantile(q), theirs.getValueAtQuantile(q));
  assert.deepEqual(contents(Sketch.fromDDSketch(theirs)), contents(sketchOf(values)));
});

test('a DDSketch with other bins converts with the errors added, also from protobuf', () => {
  const random = seeded(5);
  const values = times(5000, () => shapes['mixed sign'](random));
  const theirs = new DDSketch({ relativeAccuracy: 0.01 });
  for (const value of values) theirs.accept(value);
  for (const source of [theirs, DDSketch.fromProto(theirs.toProto())]) {
    const sketch = Sketch.fromBytes(Sketch.fromDDSketch(source).toBytes());
    assert.ok(sketch.relativeAccuracy > 0.01 && sketch.relativeAccuracy < 0.0125);
    assertQuantiles(sketch, values);
    assertNear(sketch.sum, total(values), 0.01);
  }
});

for (const version of [1, 2])
  test(`version ${version}: damaged bytes give a clear error, and no large allocation even with a fitting checksum`, () => {
    const random = seeded(6);
    const bytes = sketchOf(times(200, () => shapes['mixed sign'](random))).toBytes({ version });
    for (let at = 0; at < bytes.length; at++) {
      assert.throws(() => Sketch.fromBytes(bytes.subarray(0, at)), /^Error: Cannot decode the sketch: /);
      assert.throws(
        () => Sketch.fromBytes(bytes.with(at, bytes[at] ^ 16)),
        /^Error: Cannot decode the sketch: /,
      );
    }
    let refused = 0;
    for (let round = 0; round < 1000; round++) {
      const forged = Buffer.from(bytes);
      const start = random.below(60);
      for (let run = random.below(5); run >= 0; run--)
        forged[start + run] = random.pick([255, random.below(256)]);
      const hash = forged.subarray(0, -4).reduce((h, byte) => Math.imul(h ^ byte, 16777619), 2166136261);
      forged.writeInt32BE(hash, forged.length - 4);
      const before = process.memoryUsage().arrayBuffers;
      try {
        Sketch.fromBytes(forged);
      } catch (error) {
        assert.match(error.message, /^Cannot decode the sketch: /);
        refused++;
      }
      assert.ok(process.memoryUsage().arrayBuffers - before < 5e6);
    }
    assert.ok(refused > 500);
  });

for (const [name, draw] of Object.entries({ ...shapes, whole: (random) => random.below(9) })) {
  test(`${name}: countBelow errs only within the accuracy of its threshold`, () => {
    const random = seeded(7);
    const values = times(1000, () => draw(random));
    const sketch = sketchOf(values);
    const exact = (threshold) => values.filter((value) => value <= threshold).length;
    for (const threshold of [0, ...values.slice(0, 50), ...times(50, () => draw(random) * 1.001)]) {
      const [least, most] = sorted(
        [-1, 1].map((side) => exact(threshold / (1 + side * sketch.relativeAccuracy))),
      );
      const below = sketch.countBelow(threshold);
      assert.ok(least <= below && below <= most, `${below} under ${threshold}, not ${least} to ${most}`);
    }
    const underMin = sketch.min - Math.abs(sketch.min) * 1e-12 - Number.MIN_VALUE;
    assert.deepEqual(
      [-Infinity, underMin, sketch.max, Infinity, NaN].map((threshold) => sketch.countBelow(threshold)),
      [0, 0, 1000, 1000, NaN],
    );
  });
}

test('the bins at a lower scale are those of a sketch of that scale', () => {
  const random = seeded(8);
  const values = [1e-300, -1e300, ...times(150, () => shapes['mixed sign'](random))];
  const [fine, coarse] = [sketchOf(values), sketchOf(values, { relativeAccuracy: 0.05 })];
  for (const sign of ['positive', 'negative']) assert.deepEqual(fine.binsAt(sign, 3), coarse.binsAt(sign, 3));
  assert.deepEqual(sketchOf([3, 4, 5, 2 ** 900]).binsAt('positive', 0), [
    [1, 2],
    [2, 1],
    [899, 1],
  ]);
  assert.throws(() => fine.binsAt('positive', 7), /at most 6/);
});

test('version 1 bytes still open', () => {
  const sketch = Sketch.fromBytes(readFileSync(new URL('../fixtures/sketch-v1.bin', import.meta.url)));
  const expected = sketchOf([-7, 0, 0.001, 3, 3, 1000]);
  expected.add(42, 0.5);
  assert.deepEqual(sketch.toExponentialHistogram(), expected.toExponentialHistogram());
});

test('countBelow is exact for small whole numbers, and never contradicts the min or the max', () => {
  const whole = sketchOf(times(1000, (n) => n));
  assert.deepEqual(
    times(92, (threshold) => whole.countBelow(threshold)),
    times(92, (n) => n + 1),
  );
  assert.ok(whole.countBelow(998) < 1000);
  assert.ok(sketchOf([0.1, 0.1, 0.5]).countBelow(0.1) >= 1);
});
