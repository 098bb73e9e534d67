import { DenseStore } from './dense-store';
import { binIndex } from './mapping';
import { Sketch } from './sketch';

/** A sketch of many values at once. Where all are positive, its bins are allocated once and filled in one loop. */
export function sketchOfValues(values: readonly number[]): Sketch {
  const sketch = new Sketch();
  const { scale } = sketch;
  let [sum, min, max] = [0, Infinity, -Infinity];
  for (let at = 0; at < values.length; at++) {
    const value = typeof values[at] === 'number' ? values[at] : NaN;
    sum += value;
    if (value < min) min = value;
    if (value > max) max = value;
  }
  if (
    !(min > 0 && min <= max && sum < Infinity && binIndex(max, scale) - binIndex(min, scale) < sketch.maxBins)
  ) {
    for (const value of values) sketch.add(value);
    return sketch;
  }
  const positive = DenseStore.borrowed(binIndex(min, scale), binIndex(max, scale));
  for (let at = 0; at < values.length; at++) positive.add(binIndex(values[at], scale), 1);
  sketch.positive = positive;
  sketch.count = values.length;
  sketch.sum = sum;
  sketch.min = min;
  sketch.max = max;
  return sketch;
}
