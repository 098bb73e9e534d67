import { isCount } from '../sketch/limits';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import { isFiniteNumber, type KnownStatistics, settleStatistics } from '../sketch/statistics';

/** A histogram with explicit buckets: bucket i holds (boundaries[i − 1], boundaries[i]]. */
export interface ExplicitHistogram extends KnownStatistics {
  buckets: { boundaries: number[]; counts: number[] };
}

/**
 * Puts each bucket's weight at its middle, after narrowing the outer buckets to the min and max. The
 * sketch's accuracy is then that of the widest bucket in use. A running total is not narrowed: its
 * buckets must land in the same bins each time, so that one total can be subtracted from the next.
 */
export function sketchFromBuckets(
  histogram: ExplicitHistogram,
  options: SketchOptions,
  isRunningTotal: boolean,
): Sketch {
  const { boundaries, counts } = histogram.buckets;
  const ascending = boundaries.every((bound, at) => !Number.isNaN(bound) && !(bound <= boundaries[at - 1]));
  if (!ascending || counts.length !== boundaries.length + 1 || !counts.every(isCount)) {
    throw new RangeError('A histogram needs ascending boundaries, and one more count than boundaries');
  }
  const sketch = new Sketch(options);
  const min = isFiniteNumber(histogram.min) && !isRunningTotal ? histogram.min : -Infinity;
  const max = isFiniteNumber(histogram.max) && !isRunningTotal ? histogram.max : Infinity;
  counts.forEach((count, at) => {
    if (count === 0) return;
    const low = Math.max(boundaries[at - 1] ?? -Infinity, min);
    const high = Math.min(boundaries[at] ?? Infinity, max);
    // An open end: the first bucket is taken to start at zero, and the last to end at twice its start.
    const middles = [low / 2 + high / 2, low > 0 ? low * 1.5 : low + 1, high > 0 ? high / 2 : high];
    const value = middles.find(isFiniteNumber) ?? 1;
    const nearestToZero = low > 0 ? low : Math.max(0, -high);
    const error = high > low ? (high - low) / 2 / nearestToZero : 0;
    sketch.sourceError = Math.max(sketch.sourceError, Math.min(error, 1));
    sketch.add(value, count);
  });
  return settleStatistics(sketch, histogram);
}
