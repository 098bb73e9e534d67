// What the bins say about the values.
import type { Binned } from './bins';
import { binValue, scaleAccuracy } from './mapping';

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
  let below = 0;
  for (const [value, count] of valuesOf(sketch)) if (value <= threshold) below += count;
  return Math.min(below, sketch.count);
}

function clamp({ min, max }: Binned, value: number): number {
  return Math.min(Math.max(value, min), max);
}
