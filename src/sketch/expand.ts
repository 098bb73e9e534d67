import type { Binned } from './bins';
import { valuesOf } from './ranks';

/**
 * A sketch as whole numbers of values, ascending: the exact min and max, and bin values for the rest.
 * It picks `ratio` of them at even steps through the ranks, the first `start` (0 to 1) of a step in.
 */
export function expand(sketch: Binned, ratio = 1, start = 0.5): [value: number, times: number][] {
  const runs: [number, number][] = [];
  let picked = 0;
  const pickUpTo = (rank: number, value: number): void => {
    const times = Math.ceil(rank * ratio - start) - picked;
    if (times <= 0) return;
    picked += times;
    runs.push([value, times]);
  };
  pickUpTo(Math.min(1, sketch.count), sketch.min);
  let rank = 0;
  for (const [value, weight] of valuesOf(sketch)) {
    rank += weight;
    pickUpTo(Math.min(rank, sketch.count - 1), value);
  }
  pickUpTo(sketch.count, sketch.max);
  return runs;
}
