import { finite, isLevel, type PartialAggregate, renamed } from './aggregate';

/** A level that ended this long before the newest one is taken to be of a process that is gone. */
const LEVEL_LIFETIME_MILLIS = 90_000;

/** A copy that `mergeInto` may change. */
export function ownCopy(aggregate: PartialAggregate): PartialAggregate {
  const copy = renamed(aggregate, aggregate.name);
  copy.sketch = aggregate.sketch?.clone();
  return copy;
}

/** The one merge. What either side lacks is absent from the result, since it would be a guess. */
export function mergeInto(into: PartialAggregate, other: PartialAggregate): void {
  into.estimates = meanEstimates(into, other);
  into.count = add(into.count, other.count);
  into.sum = add(into.sum, other.sum);
  into.sumSquares = add(into.sumSquares, other.sumSquares);
  into.min = finite(Math.min(into.min ?? NaN, other.min ?? NaN));
  into.max = finite(Math.max(into.max ?? NaN, other.max ?? NaN));
  if (other.start < into.start) {
    into.start = other.start;
    into.first = other.first;
  }
  if (other.end >= into.end) {
    into.end = other.end;
    into.last = other.last;
  }
  if (into.sketch && other.sketch && into.count !== undefined) into.sketch.merge(other.sketch);
  else into.sketch = undefined;
  into.emphasis ||= other.emphasis;
}

/**
 * Merges different series that ran side by side. Their levels do not follow one another, so those of
 * up-down counters add up, and those of gauges are averaged.
 */
export function combine(series: readonly PartialAggregate[]): PartialAggregate {
  if (series.length === 1) return series[0];
  const all = ownCopy(series[0]);
  for (let at = 1; at < series.length; at++) mergeInto(all, series[at]);
  if (!isLevel(all)) return all;
  const live = series.filter(({ end }) => end >= all.end - LEVEL_LIFETIME_MILLIS);
  const total = live.reduce((sum, { last }) => sum + (last ?? NaN), 0);
  all.last = finite(all.kind === 'gauge' ? total / live.length : total);
  all.first = undefined;
  // The extremes and the mean of a total do not follow from those of its parts.
  if (all.kind === 'updown') all.count = all.sum = all.sumSquares = all.min = all.max = undefined;
  return all;
}

function add(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? undefined : finite(a + b);
}

function meanEstimates(a: PartialAggregate, b: PartialAggregate): PartialAggregate['estimates'] {
  if (!(a.estimates && b.estimates && a.count && b.count)) return undefined;
  const share = b.count / (a.count + b.count);
  return {
    bot: a.estimates.bot * (1 - share) + b.estimates.bot * share,
    top: a.estimates.top * (1 - share) + b.estimates.top * share,
  };
}
