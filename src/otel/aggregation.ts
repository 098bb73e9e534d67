import type { Attributes, HrTime } from '@opentelemetry/api';
import { type AggregationTemporality, DataPointType, type MetricData } from '@opentelemetry/sdk-metrics';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import type { OfAnySdk } from './adapter/aggregations';

/** `AggregationType.EXPONENTIAL_HISTOGRAM`, which SDK 1 does not have. */
const EXPONENTIAL_HISTOGRAM = 5;

/**
 * Keeps a histogram as a DDSketch, and reports it as an exponential histogram that any exporter takes.
 *
 * `SketchMetricReader` installs it by itself. It is also valid wherever the SDK takes an aggregation, as
 * in a View. SDK 1 then runs it. SDK 2 and 3 allow no foreign code there, and read it as a request for
 * their own exponential histogram, with enough buckets for the same accuracy.
 */
export class DDSketchAggregation {
  /** Read by SDK 2 and 3. */
  readonly type: 5 = EXPONENTIAL_HISTOGRAM;
  /** Read by SDK 2 and 3. */
  readonly options: { maxSize: number };
  /** @internal */
  readonly sketchOptions: SketchOptions;

  constructor({ relativeAccuracy, maxBins }: SketchOptions = {}) {
    this.sketchOptions = { relativeAccuracy, maxBins };
    this.options = { maxSize: new Sketch(this.sketchOptions).maxBins };
  }

  /** Called by SDK 1, whose aggregator type is not public. */
  createAggregator(): OfAnySdk {
    // As in the SDK's own histogram, the span is limited: folded far values would not stay in one cumulative bucket.
    return new SketchAggregator({ ...this.sketchOptions, maxBins: this.options.maxSize });
  }
}

class SketchAccumulation {
  constructor(
    public startTime: HrTime,
    readonly sketch: Sketch,
  ) {}

  record(value: number): void {
    this.sketch.add(value);
  }

  setStartTime(startTime: HrTime): void {
    this.startTime = startTime;
  }
}

class SketchAggregator {
  constructor(private readonly options: SketchOptions) {}

  createAccumulation(startTime: HrTime): SketchAccumulation {
    return new SketchAccumulation(startTime, new Sketch(this.options));
  }

  /** Readers share accumulations, so neither may change. */
  merge(previous: SketchAccumulation, delta: SketchAccumulation): SketchAccumulation {
    const sketch = previous.sketch.clone();
    sketch.merge(delta.sketch);
    return new SketchAccumulation(previous.startTime, sketch);
  }

  /** For observable instruments: each observation is one more value. */
  diff(_: SketchAccumulation, current: SketchAccumulation): SketchAccumulation {
    return current;
  }

  toMetricData(
    descriptor: MetricData['descriptor'],
    aggregationTemporality: AggregationTemporality,
    series: [Attributes, SketchAccumulation][],
    endTime: HrTime,
  ): MetricData {
    const dataPoints = series.map(([attributes, { startTime, sketch }]) => {
      return { attributes, startTime, endTime, value: sketch.toExponentialHistogram() };
    });
    return {
      descriptor,
      aggregationTemporality,
      dataPointType: DataPointType.EXPONENTIAL_HISTOGRAM,
      dataPoints,
    };
  }
}
