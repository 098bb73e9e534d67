// Where a classic histogram's buckets end.
import { cleanBoundaries, type Metric } from '../../aggregate/aggregate';
import { millisPer } from '../../aggregate/units';
import { matcher } from '../../delivery/shape';
import type { PrometheusOptions } from './options';

/** The SDK's default, which suits milliseconds and small counts. */
const STOCK = [0, 5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10_000];
/** What OTel's conventions advise for a request's duration. They include all of prom-client's defaults. */
const DURATION_MILLIS = [5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10_000];
/** Zero, and the powers of four from 64 bytes to 1 GiB. */
const BYTES = [0, ...Array.from({ length: 13 }, (_, at) => 64 * 4 ** at)];

export function boundaryChooser(
  given: PrometheusOptions['boundaries'],
): (metric: Metric) => readonly number[] {
  const forAll = cleanBoundaries(given);
  const byName = Object.entries(forAll ? {} : (given ?? {})).map(([pattern, list]) => ({
    matches: matcher([pattern]),
    list: cleanBoundaries(list),
  }));
  return (metric) =>
    byName.find(({ matches }) => matches(metric.name))?.list ??
    metric.boundaries ??
    forAll ??
    defaultFor(metric.unit);
}

function defaultFor(unit: string): readonly number[] {
  if (unit === 'By') return BYTES;
  const millis = millisPer(unit);
  // What is measured in minutes or more takes far longer than a request.
  if (millis === undefined || millis === 1 || millis > 1000) return STOCK;
  return DURATION_MILLIS.map((bound) => Number((bound / millis).toPrecision(12)));
}
