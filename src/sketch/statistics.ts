import { type Binned, valueAtRank, valuesOf } from './bins';

/** What a histogram from elsewhere may know exactly. */
export interface KnownStatistics {
  sum?: number;
  min?: number;
  max?: number;
}

/** Finishes a conversion: takes the statistics that the source knows, and estimates the others. */
export function settleStatistics<T extends Binned>(sketch: T, { sum, min, max }: KnownStatistics): T {
  const total = (counts: Iterable<number>): number => {
    let result = 0;
    for (const count of counts) result += count;
    return result;
  };
  sketch.count = total(sketch.negative.counts) + sketch.zeroCount + total(sketch.positive.counts);
  if (sketch.count === 0) return sketch;
  if (sketch.count === Infinity) throw new RangeError('The counts of the histogram are too large');
  if (isFiniteNumber(min) && isFiniteNumber(max) && min > max) {
    throw new RangeError('The min of the histogram is above its max');
  }
  sketch.min = isFiniteNumber(min) ? min : -Infinity;
  sketch.max = isFiniteNumber(max) ? max : Infinity;
  if (sketch.min === -Infinity) sketch.min = valueAtRank(sketch, 0);
  if (sketch.max === Infinity) sketch.max = valuesOf(sketch).at(-1)?.[0] ?? sketch.min;
  sketch.sum = isFiniteNumber(sum) ? sum : total(valuesOf(sketch).map(([value, count]) => value * count));
  return sketch;
}

export function isFiniteNumber(value: unknown): value is number {
  return Number.isFinite(value);
}
