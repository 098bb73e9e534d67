import type { PartialAggregate } from '../aggregate/aggregate';
import { isSwamped, mergeInto, ownCopy } from '../aggregate/merge';
import { contiguous, keepsBinsOf } from '../sketch/contiguous';

const MAX_SERIES = 100_000;
const IDLE_MILLIS = 3_600_000;

interface TotalsOptions {
  keepsSketches: boolean;
  /** The sums that the backend takes as running totals. When one would lose an increase, the series starts anew. */
  running: readonly ('sum' | 'sumSquares')[];
  /** For totals that go out as exponential histograms: far values are folded once, as they come. */
  isContiguous?: boolean;
}

/**
 * Running totals, for backends that want them. A series that is idle for an hour, or the idlest past the
 * limit, is forgotten and starts anew if it returns, which these backends read as a reset.
 */
export class Totals {
  /** Whether a total that starts now may follow one that was sent before. */
  hasForgotten = false;
  /** In the order in which they last grew. */
  private readonly totals = new Map<string, PartialAggregate>();
  /** The total that each delta went into. */
  private readonly added = new WeakMap<PartialAggregate, PartialAggregate>();
  /** The deltas that began their totals. */
  private readonly firsts = new WeakSet<PartialAggregate>();

  constructor(private readonly options: TotalsOptions = { keepsSketches: true, running: ['sum'] }) {}

  /** The total of a series with this delta in it. A delta that is tried again is not added again. */
  with(key: string, delta: PartialAggregate): PartialAggregate {
    const before = this.totals.get(key);
    const holder = this.added.get(delta);
    if (holder) return holder;
    const goesOn = before !== undefined && !this.wouldLose(before, delta);
    const total = goesOn ? this.grown(before, delta) : this.begunWith(delta);
    if (total.sketch && this.options.isContiguous) Object.assign(total.sketch, contiguous(total.sketch));
    if (before && !goesOn) this.hasForgotten = true;
    this.added.set(delta, total);
    if (!goesOn) this.firsts.add(delta);
    this.totals.delete(key);
    this.totals.set(key, total);
    return total;
  }

  beganWith(delta: PartialAggregate): boolean {
    return this.firsts.has(delta);
  }

  entries(): Iterable<[string, PartialAggregate]> {
    return this.totals;
  }

  /** Call it before each request. */
  forgetIdle(now: number, idleMillis = IDLE_MILLIS): void {
    for (const [key, { end }] of this.totals) {
      if (this.totals.size <= MAX_SERIES && end >= now - idleMillis) return;
      this.totals.delete(key);
      this.hasForgotten = true;
    }
  }

  forgetAll(): void {
    this.totals.clear();
    this.hasForgotten = true;
  }

  private wouldLose(total: PartialAggregate, delta: PartialAggregate): boolean {
    if (this.options.isContiguous && !keepsBuckets(total, delta)) return true;
    return this.options.running.some((field) => {
      const [sum, increase] = [total[field], delta[field]];
      return increase !== undefined && (sum === undefined || isSwamped(sum, increase));
    });
  }

  /** A running total that starts at its own time says "start unknown", and would not be counted. */
  private begunWith(delta: PartialAggregate): PartialAggregate {
    const total = ownCopy(this.options.keepsSketches ? delta : { ...delta, sketch: undefined });
    if (this.options.running.length > 0) total.start = Math.min(total.start, total.end - 1);
    return total;
  }

  /** A running total keeps its start when the clock is set back: with another it would count whole again. */
  private grown(total: PartialAggregate, delta: PartialAggregate): PartialAggregate {
    const { start } = total;
    mergeInto(total, delta);
    if (this.options.running.length > 0) total.start = start;
    return total;
  }
}

/** No bucket of a total may fall. One that has a bucket for what turns out to be a far value must start anew. */
function keepsBuckets(total: PartialAggregate, delta: PartialAggregate): boolean {
  if (!total.sketch || !delta.sketch) return true;
  const grown = total.sketch.clone();
  grown.merge(delta.sketch);
  return keepsBinsOf(grown, total.sketch);
}

/** When the newest of these windows ends. */
export function endOf(aggregates: readonly PartialAggregate[]): number {
  return aggregates.reduce((latest, { end }) => Math.max(latest, end), 0);
}
