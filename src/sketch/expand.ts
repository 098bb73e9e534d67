import type { Binned } from './bins';
import { valuesOf } from './ranks';

/**
 * A sketch as whole numbers of values, ascending: the exact min and max, and bin values for the rest.
 * It picks `ratio` of them at even steps through the ranks, the first `start` (0 to 1) of a step in. The first pick
 * is always the min and the last the max, even if that makes more picks than the ratio allows.
 */
export function expand(sketch: Binned, ratio = 1, start = 0.5): [value: number, times: number][] {
  const { count, min, max } = sketch;
  if (count === 0) return [];
  const picksUpTo = (rank: number): number => Math.ceil(rank * ratio - start);
  const total = Math.max(picksUpTo(count), min === max ? 1 : 2);
  const runs: [number, number][] = [];
  let picked = 0;
  const pickUntil = (picks: number, value: number): void => {
    if (picks <= picked) return;
    runs.push([value, picks - picked]);
    picked = picks;
  };
  pickUntil(1, min);
  let rank = 0;
  for (const [value, weight] of valuesOf(sketch)) {
    rank += weight;
    pickUntil(Math.min(picksUpTo(rank), total - 1), value);
  }
  pickUntil(total, max);
  return runs;
}
