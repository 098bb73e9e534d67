import { aggregateOf, isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { type Exemplar, mergedExemplars } from '../../aggregate/exemplars';
import { isSwamped } from '../../aggregate/merge';
import { DEFAULT_SCALE } from '../../sketch/limits';
import { Sketch } from '../../sketch/sketch';
import { acrossHosts } from '../hosts';
import { MINUTE } from '../windows';

/**
 * For Prometheus: what each series has added up to, over all hosts and all time. In a total,
 *
 * - `min` shows whether it has ever gone down;
 * - `last` is what rounding has taken from `sum`. With it the sum comes out the same in any order of adding, where a
 *   sum that fell by its last digit would read as a reset;
 * - the sketch has the whole count. What came without a sketch is in a second total of the same series.
 */
export class RunningTotals {
  private readonly bySeries = new Map<string, PartialAggregate>();
  private readonly keepsSketches: boolean;

  constructor({ keepsSketches = true } = {}) {
    this.keepsSketches = keepsSketches;
  }

  get size(): number {
    return this.bySeries.size;
  }

  /**
   * Adds a window or another total, and gives the total that it went into. A scrape and a fold must add the same
   * pieces in the same order, so that both see the same restarts.
   */
  add(aggregate: PartialAggregate, ownKey?: string): PartialAggregate | undefined {
    const total = this.addNumbers(aggregate, ownKey);
    if (total && this.hasBins(aggregate)) addSketch(total, aggregate.sketch);
    return total;
  }

  /** Like `add` for a part of a total over several series. That never starts anew, which would drop the others. */
  join(member: PartialAggregate): PartialAggregate | undefined {
    const total = this.addNumbers(member, undefined, false);
    if (total && this.hasBins(member)) addSketch(total, member.sketch);
    return total;
  }

  /** Like `add` for a stored total, whose sketch it takes over. */
  restore(stored: PartialAggregate, ownKey?: string): void {
    const total = this.addNumbers(stored, ownKey);
    if (!total || !this.hasBins(stored)) return;
    if (total.sketch) addSketch(total, stored.sketch);
    else total.sketch = stored.sketch;
  }

  /** The second half of `add`. Bins add up in any order, so they may come merged. */
  addBins(aggregate: PartialAggregate, ownKey?: string): void {
    if (this.hasBins(aggregate)) addSketch(this.totalFor(aggregate, true, ownKey), aggregate.sketch);
  }

  /**
   * The first half of `add`. A histogram does not start anew: its buckets would have to, and a sum that falls
   * beside a rising count is no reset to Prometheus.
   */
  addNumbers(
    aggregate: PartialAggregate,
    ownKey?: string,
    mayStartAnew = aggregate.kind === 'counter',
  ): PartialAggregate | undefined {
    if (isLevel(aggregate)) return undefined;
    const { start, end, count = 0, sum, min = sum ?? 0, exemplars } = aggregate;
    const hasBins = this.hasBins(aggregate);
    const total = this.totalFor(aggregate, hasBins, ownKey);
    if (hasBins && exemplars) total.exemplars = latestOf(total.exemplars, exemplars);
    total.description = aggregate.description ?? total.description;
    total.boundaries ??= aggregate.boundaries;
    total.start = Math.min(total.start, start);
    total.end = Math.max(total.end, end);
    total.min = Math.min(total.min ?? 0, min);
    total.count = (total.count ?? 0) + count;
    // The sum is that of the windows that had one, and unknown while none had.
    if (sum !== undefined) addToSum(total, sum, residueOf(aggregate), mayStartAnew);
    return total;
  }

  /** Each under a key of its own, which is its series key unless it is such a second total. */
  entries(): Iterable<[key: string, total: PartialAggregate]> {
    return this.bySeries.entries();
  }

  values(): PartialAggregate[] {
    return [...this.bySeries.values()];
  }

  delete(key: string): void {
    this.bySeries.delete(key);
  }

  private hasBins(aggregate: PartialAggregate): aggregate is PartialAggregate & { sketch: Sketch } {
    return this.keepsSketches && aggregate.kind === 'histogram' && aggregate.sketch !== undefined;
  }

  private totalFor(aggregate: PartialAggregate, hasSketch: boolean, ownKey?: string): PartialAggregate {
    const { name, unit, kind, start, end } = aggregate;
    const attributes = acrossHosts(aggregate.attributes);
    let key = (attributes === aggregate.attributes && ownKey) || seriesKey({ name, unit, kind, attributes });
    if (this.keepsSketches && kind === 'histogram' && !hasSketch) key += ' without a sketch';
    let total = this.bySeries.get(key);
    if (!total) {
      total = aggregateOf(aggregate, attributes, start, end, {});
      this.bySeries.set(key, total);
    }
    return total;
  }
}

/** Whether merged windows give a total the bins that each would have given it: none was coarse or had no sketch. */
export function hasAllBins({ kind, sketch }: PartialAggregate): boolean {
  return kind !== 'histogram' || (sketch !== undefined && sketch.scale >= DEFAULT_SCALE);
}

/** In a window, `last` is a value. One that is too small to change the sum does no harm here. */
function residueOf({ sum = 0, last = 0, first, max }: PartialAggregate): number {
  const isOfTotal = first === undefined && max === undefined && sum + last === sum;
  return isOfTotal ? last : 0;
}

function addToSum(total: PartialAggregate, increase: number, residue: number, mayStartAnew: boolean): void {
  const { sum = 0, last = 0 } = total;
  if (mayStartAnew && startsAnew(sum, increase)) {
    total.sum = increase;
    total.last = residue || undefined;
    return;
  }
  const rounded = sum + increase;
  if (!Number.isFinite(rounded)) return;
  // Knuth's two-sum gives exactly what an addition has rounded away.
  const added = rounded - sum;
  const lost = sum - (rounded - added) + (increase - added) + last + residue;
  total.sum = rounded + lost;
  total.last = lost - (total.sum - rounded) || undefined;
}

/** A counter that one absurd value has swamped starts anew. Prometheus reads that as a reset, and `rate` goes on. */
function startsAnew(total: number, increase: number): boolean {
  return isSwamped(total, increase) || !Number.isFinite(total + increase);
}

/**
 * A total keeps the default resolution. If it took a coarser one, a single such window would cost all later ones
 * their accuracy, and move old counts across the boundaries of classic buckets.
 */
function addSketch(total: PartialAggregate, sketch: Sketch): void {
  total.sketch ??= new Sketch();
  if (sketch.scale >= total.sketch.scale) total.sketch.merge(sketch);
  else for (const [value, count] of sketch.bins()) total.sketch.add(value, count);
}

/** Those of the latest minute that had any. */
function latestOf(ours: readonly Exemplar[] | undefined, theirs: readonly Exemplar[]): typeof ours {
  if (!ours?.length || theirs.length === 0) return ours ?? theirs;
  const lead = Math.floor(theirs[0].time / MINUTE) - Math.floor(ours[0].time / MINUTE);
  if (lead === 0) return mergedExemplars(ours, theirs);
  return lead > 0 ? theirs : ours;
}
