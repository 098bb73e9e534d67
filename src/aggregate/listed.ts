// Most series have a few values in a window. Those are smaller than their statistics, and give each of them exactly.
import { sketchOfValues } from '../sketch/of-values';
import type { Measured } from './aggregate';

export const MAX_LISTED = 15;

/** What these finite values give, in this order. There are 1 to `MAX_LISTED` of them, and they must not change. */
export function listed(values: readonly number[]): Measured {
  const sketch = sketchOfValues(values);
  sketch.values = values;
  const { count, sum, min, max } = sketch;
  const [first, last] = [values[0], values[values.length - 1]];
  return { count, sum, sumSquares: sumOfSquares(values), min, max, first, last, sketch };
}

/** The values from which `listed` would make just these statistics and this sketch, if they are known. */
export function valuesOf({
  count,
  sum,
  sumSquares,
  min,
  max,
  first,
  last,
  sketch,
}: Measured): readonly number[] | undefined {
  const values = sketch?.values;
  // Whatever is added to a sketch raises its count.
  if (values === undefined || sketch?.count !== values.length || sketch.sourceError !== 0) return undefined;
  const isOfSketch = count === sketch.count && sum === sketch.sum && min === sketch.min && max === sketch.max;
  const isOfValues =
    first === values[0] && last === values[values.length - 1] && sumSquares === sumOfSquares(values);
  return isOfSketch && isOfValues ? values : undefined;
}

function sumOfSquares(values: readonly number[]): number {
  let sum = 0;
  for (let at = 0; at < values.length; at++) sum += values[at] * values[at];
  return sum;
}
