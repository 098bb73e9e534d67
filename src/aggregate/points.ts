// OTel data points as aggregates, whether they come from the SDK in this process or over OTLP.
import type { ExponentialHistogram } from '../sketch/exponential';
import { isCount } from '../sketch/limits';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import { finite, type Measured, type Metric } from './aggregate';
import { clamp, type ExplicitHistogram, type Summed, sketchFromBuckets } from './buckets';

export interface ExponentialPoint extends ExponentialHistogram, Summed {
  /** Values this close to zero were counted as zero. */
  zeroThreshold?: number;
}

export type HistogramValue = ExponentialPoint | ExplicitHistogram | Summed;
export type PointValue = number | HistogramValue;

/** Prometheus's clients count what is below 2^-128 as zero, which no measurement comes near. */
const NEGLIGIBLE = 2 ** -126;

/** The value with only what it knows, and a count that is its buckets'. Throws if it makes no sense. */
export function checkedValue(value: PointValue): PointValue {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw new RangeError(`its value is ${value}`);
    return value;
  }
  const counts = countsOf(value);
  if (!counts.every(isCount)) throw new RangeError('a count is negative or not finite');
  const count = counts.reduce((sum, each) => sum + each, 0);
  // Some senders leave the count out.
  if (!isCount(count) || (value.count && !(Math.abs(value.count - count) <= count * 1e-9)))
    throw new RangeError(`its count is ${value.count}, and its buckets hold ${count}`);
  const [min, max] = count > 0 ? [finite(value.min), finite(value.max)] : [];
  if ((min ?? -Infinity) > (max ?? Infinity)) throw new RangeError('its min is above its max');
  return { ...value, count, sum: finite(value.sum), min, max };
}

function countsOf(value: HistogramValue): number[] {
  if ('scale' in value)
    return [...value.negative.bucketCounts, value.zeroCount, ...value.positive.bucketCounts];
  if (!('buckets' in value)) return [value.count];
  const { boundaries, counts } = value.buckets;
  const ascending = boundaries.every((bound, at) => !Number.isNaN(bound) && !(bound <= boundaries[at - 1]));
  if (!ascending || counts.length !== boundaries.length + 1)
    throw new RangeError('a histogram needs ascending boundaries, and one more count than boundaries');
  return counts;
}

/** For a checked value. Throws if its buckets lie where no value can. */
export function measurePoint({ kind }: Metric, value: PointValue, options: SketchOptions): Measured {
  if (typeof value === 'number') return kind === 'counter' ? { sum: value } : { last: value };
  const { count, sum, min, max, bounds } = value;
  // A summary's quantiles cannot be merged, and a histogram may come without buckets.
  let sketch: Sketch | undefined;
  if ('scale' in value) sketch = sketchFromExponential(value, options);
  else if ('buckets' in value) sketch = sketchFromBuckets(value, options);
  return { count, sum, min, max, bounds, sketch };
}

function sketchFromExponential(value: ExponentialPoint, options: SketchOptions): Sketch {
  const sketch = Sketch.fromExponentialHistogram(value, { relativeAccuracy: 0.01, ...options });
  if (value.bounds && sketch.count > 0) {
    sketch.min = clamp(sketch.min, value.bounds);
    sketch.max = clamp(sketch.max, value.bounds);
  }
  // A min above zero, or a max below it, also shows that other values were counted as zero.
  const countedAsZero = Math.max(value.zeroThreshold ?? 0, sketch.min, -sketch.max);
  if (value.zeroCount > 0 && !(countedAsZero <= NEGLIGIBLE)) sketch.sourceError = 1;
  return sketch;
}
