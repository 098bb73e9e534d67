// Most series have a few values in a window. Those are smaller than their statistics, and give each of them exactly.
import { listOf, sketchOfList } from '../sketch/of-list';
import type { Measured } from './aggregate';

/** More values take more room than their statistics and bins. */
export const MAX_LISTED = 7;

/** What these finite values give, in this order. There are 1 to `MAX_LISTED` of them, and they must not change. */
export function listed(values: readonly number[]): Measured {
  const sketch = sketchOfList(values);
  const { count, sum, min, max } = sketch;
  const [first, last] = [values[0], values[values.length - 1]];
  return { count, sum, sumSquares: sumOfSquares(values), min, max, first, last, sketch };
}

/** The values from which `listed` would make just these statistics and this sketch, if they are known. */
export function listedValuesOf({
  count,
  sum,
  sumSquares,
  min,
  max,
  first,
  last,
  sketch,
}: Measured): readonly number[] | undefined {
  const values = sketch && listOf(sketch);
  if (!values) return undefined;
  const isOfSketch = count === sketch.count && sum === sketch.sum && min === sketch.min && max === sketch.max;
  const isOfValues =
    first === values[0] && last === values[values.length - 1] && sumSquares === sumOfSquares(values);
  return isOfSketch && isOfValues ? values : undefined;
}

/** Of the first `count` values. Going on from an earlier sum rounds as if all had been added one by one. */
export function sumOfSquares(values: ArrayLike<number>, count = values.length, earlier = 0): number {
  let sum = earlier;
  for (let at = 0; at < count; at++) sum += values[at] * values[at];
  return sum;
}
