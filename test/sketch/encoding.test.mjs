import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { Sketch } from 'otel-sketch';
import { seeded, times } from '../support/random.mjs';

function sketchOf(values, options) {
  const sketch = new Sketch(options);
  for (const value of values) sketch.add(value);
  return sketch;
}

const statistics = ({ count, sum, min, max }) => [count, sum, min, max];
const contents = (sketch) => [...statistics(sketch), sketch.relativeAccuracy, sketch.bins()];

test('version 2 bytes still open', () => {
  const sketch = Sketch.fromBytes(readFileSync(new URL('../fixtures/sketch-v2.bin', import.meta.url)));
  const expected = sketchOf([-1e300, -7, 0, 1e-300, 0.001, 3, 3, 1000]);
  expected.add(42, 0.5);
  assert.deepEqual(contents(sketch), contents(expected));
});

test('the default is version 1, which every release reads', () => {
  assert.deepEqual(
    [[], [1], [1e-300, 1, 1e300]].map((values) => sketchOf(values).toBytes()[0]),
    [1, 1, 1],
  );
  assert.throws(() => new Sketch().toBytes({ version: 3 }), /version must be 1 or 2/);
});

test('in version 2 the bins of up to three values take one byte', () => {
  const sizes = [[0.3], [0.3, 0.3, 0.3, 0.3], [-2, 7.1], [0.3, 5, 81]].map((values) => {
    const bytes = sketchOf(values).toBytes({ version: 2 });
    assert.deepEqual(contents(Sketch.fromBytes(bytes)), contents(sketchOf(values)));
    return bytes.length;
  });
  assert.deepEqual(sizes, [16, 16, 24, 32]);
});

test('both versions keep what maxBins means', () => {
  for (const version of [1, 2]) {
    for (const options of [{}, { maxBins: 500 }]) {
      const decoded = Sketch.fromBytes(sketchOf([1, 2], options).toBytes({ version }));
      decoded.add(1e300);
      assert.deepEqual(contents(decoded), contents(sketchOf([1, 2, 1e300], options)));
    }
  }
});

test('version 1 bytes whose source error is NaN open, and promise nothing', () => {
  const good = Buffer.from(sketchOf([5]).toBytes());
  // The version, the count, three floats, the scale and two bytes of maxBins come first.
  const errorAt = 1 + 1 + 24 + 1 + 2;
  const nan = Buffer.from('007ff8000000000000', 'hex');
  const bytes = Buffer.concat([good.subarray(0, errorAt), nan, good.subarray(errorAt + 1)]);
  const hash = bytes.subarray(0, -4).reduce((h, byte) => Math.imul(h ^ byte, 16777619), 2166136261);
  bytes.writeInt32BE(hash, bytes.length - 4);
  assert.deepEqual(contents(Sketch.fromBytes(bytes)), [1, 5, 5, 5, 1, [[5, 1]]]);
});

test('whatever sketch can be built from extreme numbers decodes in both versions', () => {
  const { MIN_VALUE, MAX_VALUE, MAX_SAFE_INTEGER } = Number;
  const magnitudes = [
    0,
    MIN_VALUE,
    3 * MIN_VALUE,
    2 ** -1022,
    1e-300,
    5e-17,
    1,
    3,
    2 ** 53,
    1e300,
    MAX_VALUE,
  ];
  const weights = [1, 1, 1, 1, 2, 0.5, 256, MIN_VALUE, 1e-20, MAX_SAFE_INTEGER, 2 ** 64, 1e308, MAX_VALUE];
  const accuracies = [undefined, undefined, 1e-6, 0.001, 0.3, 0.999];
  for (let seed = 0; seed < 400; seed++) {
    const { pick, below } = seeded(seed);
    const draw = () => {
      const options = { relativeAccuracy: pick(accuracies), maxBins: pick([undefined, undefined, 16, 500]) };
      const sketch = new Sketch(options);
      times(below(6), () => sketch.add(pick([-1, 1]) * pick(magnitudes), pick(weights)));
      return sketch;
    };
    let sketch = draw();
    for (let step = 0; step < 3; step++) {
      const decoded = Sketch.fromBytes(sketch.toBytes({ version: 2 }));
      assert.deepEqual(statistics(decoded), statistics(sketch), `seed ${seed}`);
      assert.equal(decoded.quantile(0.5), sketch.quantile(0.5), `seed ${seed}`);
      assert.deepEqual(statistics(Sketch.fromBytes(sketch.toBytes())), statistics(sketch), `seed ${seed}`);
      if (below(4) === 0) sketch = sketch.times(pick([1e-6, 1e6]));
      else sketch.merge(below(4) === 0 ? sketch : draw());
    }
  }
});
