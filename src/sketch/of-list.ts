import { USUAL_OCTAVES } from './limits';
import { ListStore } from './list-store';
import { Sketch } from './sketch';

/** Values whose ratio is at most this have room in one dense store. */
const MAX_RATIO = 2 ** (USUAL_OCTAVES - 1);

/** A sketch that keeps a few finite values in place of bins, unless one is negative or far. They must not change. */
export function sketchOfList(values: readonly number[]): Sketch {
  const sketch = new Sketch();
  let lowestPositive = Infinity;
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    sketch.sum += value;
    if (value < sketch.min) sketch.min = value;
    if (value > sketch.max) sketch.max = value;
    if (value === 0) sketch.zeroCount++;
    else if (value < lowestPositive) lowestPositive = value;
  }
  if (sketch.min >= 0 && sketch.max / lowestPositive <= MAX_RATIO) {
    sketch.count = values.length;
    sketch.positive = new ListStore(values);
    return sketch;
  }
  const binned = new Sketch();
  for (const value of values) binned.add(value);
  return binned;
}

/** All values of a sketch, in their order, if it still has them. Whatever is added to one raises its count. */
export function listOf({ positive, count, sourceError }: Sketch): readonly number[] | undefined {
  return positive instanceof ListStore && positive.values.length === count && sourceError === 0
    ? positive.values
    : undefined;
}
