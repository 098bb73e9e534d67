import type { PartialAggregate } from '../aggregate/aggregate';
import { mergeInto, ownCopy } from '../aggregate/merge';

const MAX_SERIES = 100_000;
const IDLE_MILLIS = 3_600_000;

/**
 * Running totals, for backends that want them. A series that is idle for an hour, or the idlest past the
 * limit, is forgotten and starts anew if it returns, which these backends read as a reset.
 */
export class Totals {
  /** In the order in which they last grew. */
  private readonly totals = new Map<string, PartialAggregate>();
  private readonly added = new WeakSet<PartialAggregate>();

  constructor(private readonly options = { keepsSketches: true }) {}

  /** The total of a series with this delta in it. A delta that is tried again is not added again. */
  with(key: string, delta: PartialAggregate): PartialAggregate {
    let total = this.totals.get(key);
    if (total && this.added.has(delta)) return total;
    if (total) mergeInto(total, delta);
    else total = ownCopy(this.options.keepsSketches ? delta : { ...delta, sketch: undefined });
    this.added.add(delta);
    this.totals.delete(key);
    this.totals.set(key, total);
    return total;
  }

  entries(): Iterable<[string, PartialAggregate]> {
    return this.totals;
  }

  /** Call it before each request. */
  forgetIdle(now: number, idleMillis = IDLE_MILLIS): void {
    for (const [key, { end }] of this.totals) {
      if (this.totals.size <= MAX_SERIES && end >= now - idleMillis) return;
      this.totals.delete(key);
    }
  }
}

/** When the newest of these windows ends. */
export function endOf(aggregates: readonly PartialAggregate[]): number {
  return aggregates.reduce((latest, { end }) => Math.max(latest, end), 0);
}
