import { aggregateOf, isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { isSwamped } from '../../aggregate/merge';
import { acrossHosts } from '../hosts';

/** For Prometheus: each series' count and sum over all hosts and all time. The min shows whether it has ever gone down. */
export class RunningTotals {
  private readonly bySeries = new Map<string, PartialAggregate>();

  get size(): number {
    return this.bySeries.size;
  }

  /** A scrape and a fold must add the same pieces in the same order, so that both see the same restarts. */
  add(aggregate: PartialAggregate, ownKey?: string): void {
    if (isLevel(aggregate)) return;
    const { start, end, count = 0, sum, min = sum ?? 0 } = aggregate;
    const added = aggregateOf(aggregate, acrossHosts(aggregate.attributes), start, end, {
      count,
      sum,
      min: Math.min(min, 0),
    });
    const key = (added.attributes === aggregate.attributes && ownKey) || seriesKey(added);
    const total = this.bySeries.get(key);
    if (total) {
      added.start = Math.min(total.start, start);
      added.end = Math.max(total.end, end);
      added.count = plus(total.count, count);
      // The sum is that of the windows that had one, and unknown while none had.
      added.sum = sum === undefined ? total.sum : plus(total.sum, sum);
      added.min = Math.min(total.min ?? 0, min);
    }
    this.bySeries.set(key, added);
  }

  entries(): Iterable<[key: string, total: PartialAggregate]> {
    return this.bySeries.entries();
  }

  values(): PartialAggregate[] {
    return [...this.bySeries.values()];
  }
}

/** A total that one absurd value has swamped starts anew. Prometheus reads that as a reset, and `rate` goes on. */
function plus(total = 0, increase: number): number {
  return isSwamped(total, increase) || !Number.isFinite(total + increase) ? increase : total + increase;
}
