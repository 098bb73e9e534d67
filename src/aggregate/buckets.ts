import { binIndex, binValue } from '../sketch/mapping';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import type { Bounds } from './aggregate';

/** What a histogram from elsewhere says besides its buckets. */
export interface Summed {
  count: number;
  sum?: number;
  min?: number;
  max?: number;
  /** Where the min or the max is not known. */
  bounds?: Bounds;
}

/** A histogram with explicit buckets: bucket i holds (boundaries[i − 1], boundaries[i]]. */
export interface ExplicitHistogram extends Summed {
  buckets: { boundaries: number[]; counts: number[] };
}

/** Values that are known to lie from `low` to `high`. */
interface Group extends Bounds {
  count: number;
  /** The boundary under its bucket. */
  above?: number;
}

/**
 * Narrows each bucket by the min, the max and the sum, and places its values so that they add up to that sum. The
 * sketch's accuracy is that of the worst-placed value. Undefined if nothing at all is known of the values.
 */
export function sketchFromBuckets(histogram: ExplicitHistogram, options: SketchOptions): Sketch | undefined {
  const groups = groupsOf(histogram);
  const sum = histogram.sum ?? NaN;
  if (groups.some(({ low, high }) => low === -Infinity && high === Infinity) && Number.isNaN(sum))
    return undefined;
  narrowBySum(groups, sum);
  const likely = groups.map(likelyRange);
  const [least, most] = [totalOf(likely, 'low'), totalOf(likely, 'high')];
  const fitting = (sum - least) / (most - least);
  const share = Number.isFinite(fitting) ? clamp(fitting, { low: 0, high: 1 }) : 0.5;

  const sketch = new Sketch(options);
  groups.forEach((group, at) => {
    const { low, high } = likely[at];
    const isAnywhere = group.low === -Infinity && group.high === Infinity;
    const fitted = isAnywhere ? sum / histogram.count : clamp(low * (1 - share) + high * share, likely[at]);
    const value = clamp(clearOf(group.above, fitted, sketch.scale), group);
    sketch.add(value, group.count);
    sketch.sourceError = Math.max(sketch.sourceError, errorOf(value, group));
  });
  if (Number.isFinite(sum)) sketch.sum = sum;
  return sketch;
}

/** A value in the bin of the boundary under it would be counted under that boundary, and so takes the next bin. */
function clearOf(boundary: number | undefined, value: number, scale: number): number {
  if (!boundary || !Number.isFinite(boundary) || Math.sign(value) !== Math.sign(boundary)) return value;
  const [bin, sign] = [binIndex(Math.abs(boundary), scale), Math.sign(boundary)];
  return binIndex(Math.abs(value), scale) === bin ? sign * binValue(bin + sign, scale) : value;
}

export function clamp(value: number, { low, high }: Bounds): number {
  return Math.min(Math.max(value, low), high);
}

/** The buckets in use. An exact min or max is one value, and gets a group of its own. */
function groupsOf({ buckets: { boundaries, counts }, min, max, bounds }: ExplicitHistogram): Group[] {
  const outer = { low: min ?? bounds?.low ?? -Infinity, high: max ?? bounds?.high ?? Infinity };
  const groups = counts.flatMap((count, at): Group[] => {
    const [low, high] = [boundaries[at - 1] ?? -Infinity, boundaries[at] ?? Infinity];
    return count > 0
      ? [{ count, above: boundaries[at - 1], low: clamp(low, outer), high: clamp(high, outer) }]
      : [];
  });
  const exact: Group[] = [];
  for (const [value, group] of [
    [min, groups[0]],
    [max, groups[groups.length - 1]],
  ] as const) {
    if (value === undefined || !(group?.count >= 1)) continue;
    group.count--;
    exact.push({ count: 1, low: value, high: value });
  }
  return [...groups, ...exact].filter(({ count }) => count > 0);
}

/** No value can be higher than the sum allows when all others are at their lowest, and the other way round. */
function narrowBySum(groups: Group[], sum: number): void {
  // Far more than rounding takes from a sum, also from the difference of two running totals.
  const tolerance = Math.abs(sum) * 1e-4;
  const spare = sum - totalOf(groups, 'low') + tolerance;
  const excess = totalOf(groups, 'high') - sum + tolerance;
  if (!(spare >= 0 && excess >= 0)) return;
  for (const group of groups.filter(({ count }) => count >= 1)) {
    const { low, high } = group;
    if (low + spare < high) group.high = low + spare;
    if (high - excess > low) group.low = Math.min(high - excess, group.high);
  }
}

/** An open end is taken to lie at zero, or at twice the other end. */
function likelyRange({ count, low, high }: Group): Group {
  const likelyLow = low > -Infinity ? low : Math.min(0, high);
  const likelyHigh =
    high < Infinity ? high : Math.min(Math.max(2 * likelyLow, likelyLow + 2), Number.MAX_VALUE);
  return { count, low: likelyLow, high: likelyHigh };
}

function totalOf(groups: Group[], end: keyof Bounds): number {
  return groups.reduce((total, group) => total + group.count * group[end], 0);
}

/** The largest relative error of taking `value` for one of the group. 1 means that nothing is promised. */
function errorOf(value: number, { low, high }: Group): number {
  if (low === high) return 0;
  if ((low <= 0 && high >= 0) || !Number.isFinite(low + high)) return 1;
  return Math.min(1, Math.max(Math.abs(value / low - 1), Math.abs(value / high - 1)));
}
