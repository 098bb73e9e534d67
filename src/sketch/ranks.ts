// What the bins say about the values.
import type { Binned } from './bins';
import { binIndex, binValue, lowerBound, scaleAccuracy } from './mapping';

/** A value on a bin's edge is off by the full accuracy, and rounding must not tip it over the claim. */
const ROUNDING = 1e-12;

export function accuracyOf({ scale, sourceError }: Binned): number {
  const own = scaleAccuracy(scale) + ROUNDING;
  return Math.min(1, own + sourceError * (1 + own));
}

export function valueAtRank(sketch: Binned, rank: number): number {
  const { negative, positive, scale } = sketch;
  let seen = 0;
  const negatives = negative.indexes();
  for (let at = negatives.length - 1; at >= 0; at--) {
    seen += negative.countAt(negatives[at]);
    if (seen > rank) return clamp(sketch, -binValue(negatives[at], scale));
  }
  seen += sketch.zeroCount;
  if (seen > rank) return clamp(sketch, 0);
  const index = positive.indexAtRank(rank - seen);
  return index === undefined ? sketch.max : clamp(sketch, binValue(index, scale));
}

/** The bins in use, ascending, each as the value that stands for it and its count. */
export function valuesOf(sketch: Binned): [value: number, count: number][] {
  const { negative, positive, scale } = sketch;
  const values: [number, number][] = [];
  for (const index of negative.indexes().toReversed())
    values.push([clamp(sketch, -binValue(index, scale)), negative.countAt(index)]);
  if (sketch.zeroCount > 0) values.push([clamp(sketch, 0), sketch.zeroCount]);
  for (const index of positive.indexes())
    values.push([clamp(sketch, binValue(index, scale)), positive.countAt(index)]);
  return values;
}

export function countBelow(sketch: Binned, threshold: number): number {
  if (threshold < sketch.min) return 0;
  if (threshold >= sketch.max) return sketch.count;
  if (Number.isNaN(threshold)) return NaN;
  const values = valuesOf(sketch);
  const isWhole = looksWhole(sketch, values);
  let below = 0;
  for (const [value, count] of values) {
    const known = isWhole ? onlyWholeNumberBeside(value, sketch.scale) : undefined;
    if ((known ?? value) <= threshold) below += count;
  }
  // The min is at or under the threshold, and the max is not, whatever their bins stand for.
  const one = Math.min(1, sketch.count / 2);
  return Math.min(Math.max(below, one), sketch.count - one);
}

/** A sketch does not keep its values, but fractions would show in its exact statistics or in its bins. */
export function looksWhole(
  { min, max, sum, scale, sourceError }: Binned,
  values: [number, number][],
): boolean {
  const hasWholeNumber = ([value]: [number, number]): boolean =>
    value === 0 || wholeNumbersBeside(value, scale).count !== 0;
  return (
    sourceError === 0 && min >= 0 && [min, max, sum].every(Number.isInteger) && values.every(hasWholeNumber)
  );
}

/** The whole numbers in the bin of a value above zero. */
function wholeNumbersBeside(value: number, scale: number): { highest: number; count: number } {
  const index = binIndex(value, scale);
  const highest = Math.floor(lowerBound(index + 1, scale));
  return { highest, count: highest - Math.floor(lowerBound(index, scale)) };
}

function onlyWholeNumberBeside(value: number, scale: number): number | undefined {
  if (value === 0) return 0;
  const { highest, count } = wholeNumbersBeside(value, scale);
  return count === 1 ? highest : undefined;
}

function clamp({ min, max }: Binned, value: number): number {
  return Math.min(Math.max(value, min), max);
}
