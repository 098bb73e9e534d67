import { atOnce, type Steps } from '../util/steps';
import { type BucketCounts, finite, isEndMarker, isLevel, type PartialAggregate, renamed } from './aggregate';
import { mergedExemplars } from './exemplars';
import {
  addStandings,
  type Combination,
  DEFAULT_INTERVAL_MILLIS,
  levelAt,
  overdueAt,
  type Standing,
} from './writer';

/** From here on, a float is too coarse for the small amounts that metrics add up. */
export const SWAMPING_TOTAL = 2 ** 43;

/** A copy that `mergeInto` may change. */
export function ownCopy(aggregate: PartialAggregate): PartialAggregate {
  const copy = renamed(aggregate, aggregate.name);
  copy.sketch = aggregate.sketch?.clone();
  copy.standings = aggregate.standings && new Map(aggregate.standings);
  return copy;
}

/** The one merge. What either side lacks is absent from the result, since it would be a guess. */
export function mergeInto(into: PartialAggregate, other: PartialAggregate): void {
  if (isEndMarker(into) || isEndMarker(other)) {
    mergeEnd(into, other);
    return;
  }
  into.estimates = meanEstimates(into, other);
  into.count = add(into.count, other.count);
  into.sum = add(into.sum, other.sum);
  into.sumSquares = add(into.sumSquares, other.sumSquares);
  mergeExtremes(into, other);
  if (other.start < into.start) {
    into.start = other.start;
    into.first = other.first;
  }
  if (other.end >= into.end) {
    into.end = other.end;
    into.last = other.last;
    into.hasEnded = other.hasEnded;
  }
  if (into.sketch && other.sketch && into.count !== undefined) into.sketch.merge(other.sketch);
  else into.sketch = undefined;
  into.buckets = into.buckets && other.buckets && addedBuckets(into.buckets, other.buckets);
  if (into.standings && other.standings) addStandings(into.standings, other.standings);
  into.exemplars = mergedExemplars(into.exemplars, other.exemplars);
  into.emphasis ||= other.emphasis;
}

/** The end of a level says when, and takes nothing from what is known of its values. */
function mergeEnd(into: PartialAggregate, other: PartialAggregate): void {
  const { end, hasEnded } = other.end >= into.end ? other : into;
  const { standings } = into;
  if (standings && other.standings) addStandings(standings, other.standings);
  // It takes the other's values, and stays the series that it is.
  if (isEndMarker(into)) Object.assign(into, ownCopy(renamed(other, into.name, into.attributes)));
  into.end = end;
  into.hasEnded = hasEnded;
  into.standings = standings;
}

/** An extreme that one side lacks is known all the same if that side's bounds rule out a further one. */
function mergeExtremes(into: PartialAggregate, other: PartialAggregate): void {
  const low = Math.min(into.min ?? into.bounds?.low ?? NaN, other.min ?? other.bounds?.low ?? NaN);
  const high = Math.max(into.max ?? into.bounds?.high ?? NaN, other.max ?? other.bounds?.high ?? NaN);
  into.min = low === into.min || low === other.min ? low : undefined;
  into.max = high === into.max || high === other.max ? high : undefined;
  const isOpen = into.min === undefined || into.max === undefined;
  into.bounds = isOpen && low <= high ? { low, high } : undefined;
}

/** Merges different series of one writer that ran side by side. */
export function combine(series: readonly PartialAggregate[]): PartialAggregate {
  if (series.length === 1) return series[0];
  const all = ownCopy(series[0]);
  for (let at = 1; at < series.length; at++) mergeInto(all, series[at]);
  if (!isLevel(all) || isEndMarker(all)) return all;
  all.standings = new Map(series.map((each, at) => [at, standingOf(each, DEFAULT_INTERVAL_MILLIS)]));
  const combined = atOnce(settled(all, all.end));
  combined.hasEnded = series.every(({ hasEnded }) => hasEnded) || undefined;
  return combined;
}

/** What one point of a level says of its writer. Without an interval, its lifetime is not known. */
export function standingOf(
  { last, end, hasEnded }: PartialAggregate,
  intervalMillis: number | undefined,
): Standing {
  const until = intervalMillis === undefined ? undefined : overdueAt(end, intervalMillis);
  return {
    report: last === undefined ? undefined : { value: last, at: end, until },
    endedAt: hasEnded ? end : undefined,
  };
}

/** A level of any number of writers as it stands at a moment, with nothing left of who wrote it. */
export function* settled(
  level: PartialAggregate,
  moment: number,
  combination?: Combination,
): Steps<PartialAggregate> {
  const { standings } = level;
  if (!standings) return level;
  const result = renamed(level, level.name);
  result.standings = result.hasEnded = undefined;
  result.last = finite(yield* levelAt(level.kind === 'gauge', standings.values(), moment, combination));
  if (standings.size === 1) return result;
  result.first = undefined;
  // The extremes and the mean of a total do not follow from those of its parts.
  if (level.kind === 'updown')
    result.count = result.sum = result.sumSquares = result.min = result.max = undefined;
  return result;
}

/** Whether a running total has grown so large that it would lose this increase, and had better start anew. */
export function isSwamped(total: number, increase: number): boolean {
  const added = total + increase - total;
  return Math.abs(total) >= SWAMPING_TOTAL && !(Math.abs(added - increase) <= Math.abs(increase) * 1e-3);
}

function add(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? undefined : finite(a + b);
}

function addedBuckets({ boundaries, counts }: BucketCounts, other: BucketCounts): BucketCounts | undefined {
  const areAlike =
    boundaries.length === other.boundaries.length &&
    boundaries.every((bound, at) => bound === other.boundaries[at]);
  return areAlike ? { boundaries, counts: counts.map((count, at) => count + other.counts[at]) } : undefined;
}

function meanEstimates(a: PartialAggregate, b: PartialAggregate): PartialAggregate['estimates'] {
  if (!(a.estimates && b.estimates && a.count && b.count)) return undefined;
  const share = b.count / (a.count + b.count);
  return {
    bot: a.estimates.bot * (1 - share) + b.estimates.bot * share,
    top: a.estimates.top * (1 - share) + b.estimates.top * share,
  };
}
