// One point of a histogram as the counts of classic `le` buckets.
import type { BucketCounts, Measured } from '../../aggregate/aggregate';
import { clamp } from '../../aggregate/buckets';
import { binIndex } from '../../sketch/mapping';
import { listOf } from '../../sketch/of-list';
import { looksWhole } from '../../sketch/ranks';
import type { Sketch } from '../../sketch/sketch';

/** How many values are at or under each of the ascending boundaries, by the best that the point knows. */
export function countsUnder(point: Measured, sketch: Sketch, boundaries: readonly number[]): number[] {
  const values = listOf(sketch);
  if (values) return boundaries.map((bound) => values.filter((value) => value <= bound).length);
  const estimates = countsByBins(point, sketch, boundaries);
  return point.buckets ? withinBuckets(estimates, boundaries, point.buckets) : estimates;
}

/**
 * The bin that holds a boundary counts as under it, but for what is known to be above. So a value that equals a
 * boundary always does, and the price is that one up to a bin above it may too. `Sketch.countBelow` goes by the
 * middle of that bin instead, and would put 250.5 above `le="250.5"`, or not, by where the bin happens to lie.
 */
function countsByBins(point: Measured, sketch: Sketch, boundaries: readonly number[]): number[] {
  const { scale, count, min, max } = sketch;
  const negative = sketch.binsAt('negative', scale);
  const positive = sketch.binsAt('positive', scale);
  // An exact max is one value, unless there are weights.
  const most = point.max !== undefined && Number.isInteger(count) ? count - 1 : count;
  let isWhole: boolean | undefined;
  let nextNegative = negative.length - 1;
  let nextPositive = 0;
  let seen = 0;
  return boundaries.map((bound) => {
    if (bound < min) return 0;
    if (bound >= max) return count;
    let skipped = 0;
    if (hasWholesOnlyAbove(bound, scale)) {
      isWhole ??= seemsWhole(point, sketch);
      if (isWhole) skipped = 1;
    }
    const lastNegative = bound < 0 ? binIndex(-bound, scale) : -Infinity;
    const lastPositive = bound > 0 ? binIndex(bound, scale) - skipped : -Infinity;
    while (nextNegative >= 0 && negative[nextNegative][0] >= lastNegative)
      seen += negative[nextNegative--][1];
    while (nextPositive < positive.length && positive[nextPositive][0] <= lastPositive)
      seen += positive[nextPositive++][1];
    return Math.min(bound < 0 ? seen : seen + sketch.zeroCount, most);
  });
}

/** Whether the bin of a boundary holds whole numbers above it and none at or under it, as that of 99.5 may. */
function hasWholesOnlyAbove(bound: number, scale: number): boolean {
  const isInBin = (whole: number): boolean => whole > 0 && binIndex(whole, scale) === binIndex(bound, scale);
  return isInBin(Math.ceil(bound)) && !isInBin(Math.floor(bound));
}

/** A running total has no `max`, and so its buckets do not move as its sum gains and loses a fraction. */
function seemsWhole({ max, sumSquares = 0 }: Measured, sketch: Sketch): boolean {
  return Number.isInteger(max) && Number.isInteger(sumSquares) && looksWhole(sketch, sketch.bins());
}

/** Exact at a boundary that the buckets have too. Between two of theirs, an estimate stays between their counts. */
function withinBuckets(estimates: number[], boundaries: readonly number[], buckets: BucketCounts): number[] {
  let next = 0;
  let seen = 0;
  return boundaries.map((bound, at) => {
    while (buckets.boundaries[next] <= bound) seen += buckets.counts[next++];
    if (buckets.boundaries[next - 1] === bound) return seen;
    return clamp(estimates[at], { low: seen, high: seen + buckets.counts[next] });
  });
}
