// OTel data points as aggregates, whether they come from the SDK in this process or over OTLP.

import type { ExponentialHistogram } from '../sketch/exponential';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import type { Measured, Metric } from './aggregate';
import { type ExplicitHistogram, sketchFromBuckets } from './buckets';

export type PointValue = number | ExponentialHistogram | ExplicitHistogram;

/** Throws an error that names the cause if the value is not finite or the histogram makes no sense. */
export function measurePoint(
  { kind }: Metric,
  value: PointValue,
  options: SketchOptions,
  isCumulative: boolean,
): Measured {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw new RangeError(`its value is ${value}`);
    return kind === 'counter' ? { sum: value } : { last: value };
  }
  const sketch =
    'buckets' in value
      ? sketchFromBuckets(value, options, isCumulative)
      : Sketch.fromExponentialHistogram(value, { relativeAccuracy: 0.01, ...options });
  return { count: sketch.count, sum: value.sum, min: value.min, max: value.max, sketch };
}
