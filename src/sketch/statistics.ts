import type { Binned } from './bins';
import { MAX_COUNT } from './limits';
import { valuesOf } from './ranks';
import { binsOf, totalOf } from './store';

/** What a histogram from elsewhere may know exactly. */
export interface KnownStatistics {
  sum?: number;
  min?: number;
  max?: number;
}

/** Finishes a conversion: takes the statistics that the source knows, and estimates the others. */
export function settleStatistics<T extends Binned>(sketch: T, { sum, min, max }: KnownStatistics): T {
  sketch.count = totalOf(binsOf(sketch.negative)) + sketch.zeroCount + totalOf(binsOf(sketch.positive));
  if (sketch.count === 0) return sketch;
  if (!(sketch.count <= MAX_COUNT)) throw new RangeError('The counts of the histogram are too large');
  if (isFiniteNumber(min) && isFiniteNumber(max) && min > max) {
    throw new RangeError('The min of the histogram is above its max');
  }
  sketch.min = isFiniteNumber(min) ? min : -Infinity;
  sketch.max = isFiniteNumber(max) ? max : Infinity;
  if (sketch.min === -Infinity) sketch.min = valuesOf(sketch)[0][0];
  if (sketch.max === Infinity) sketch.max = valuesOf(sketch).at(-1)?.[0] ?? sketch.min;
  sketch.sum = isFiniteNumber(sum)
    ? sum
    : valuesOf(sketch).reduce((total, [value, count]) => total + value * count, 0);
  return sketch;
}

export function isFiniteNumber(value: unknown): value is number {
  return Number.isFinite(value);
}
