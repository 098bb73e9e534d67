// A sketch as the counts of classic `le` buckets.
import { binIndex } from '../../sketch/mapping';
import type { Sketch } from '../../sketch/sketch';

/**
 * How many values are at or under each of the ascending boundaries.
 *
 * The bin that holds a boundary counts as under it whole, so a value that equals a boundary always does. The price
 * is that a value up to one bin above it may too. `Sketch.countBelow` goes by the middle of that bin instead, and
 * would put 250 above `le="250"`, or not, by where the bin happens to lie.
 */
export function countsUnder(sketch: Sketch, boundaries: readonly number[]): number[] {
  const { scale, count, min, max } = sketch;
  const negative = sketch.binsAt('negative', scale);
  const positive = sketch.binsAt('positive', scale);
  let nextNegative = negative.length - 1;
  let nextPositive = 0;
  let seen = 0;
  return boundaries.map((bound) => {
    if (bound < min) return 0;
    if (bound >= max) return count;
    const lastNegative = bound < 0 ? binIndex(-bound, scale) : -Infinity;
    const lastPositive = bound > 0 ? binIndex(bound, scale) : -Infinity;
    while (nextNegative >= 0 && negative[nextNegative][0] >= lastNegative)
      seen += negative[nextNegative--][1];
    while (nextPositive < positive.length && positive[nextPositive][0] <= lastPositive)
      seen += positive[nextPositive++][1];
    return Math.min(bound < 0 ? seen : seen + sketch.zeroCount, count);
  });
}
