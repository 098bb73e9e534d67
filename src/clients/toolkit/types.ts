import type { Attributes } from '@opentelemetry/api';
import type { MetricProducer } from '@opentelemetry/sdk-metrics';
import type { PartialAggregate } from '../../aggregate/aggregate';
import type { SinkStats } from '../../delivery/stats';

/** No method of a metric throws: a value that is not finite is counted and reported instead. */
export interface Bindable {
  /** The same metric with these attributes. A call on it that gives no more is as cheap as a call can be. */
  bind(attributes: Attributes): this;
}

/** Adds up amounts. */
export interface Counter extends Bindable {
  /** The default amount is 1. */
  add(amount?: number, attributes?: Attributes): void;
}

/** Counts events. */
export interface Marker extends Bindable {
  /** Counts one. */
  mark(attributes?: Attributes): void;
}

/** Holds a level, and reports it until it is set again. */
export interface Gauge extends Bindable {
  /** Sets the level. */
  set(value: number, attributes?: Attributes): void;
}

/** Keeps a distribution. */
export interface Histogram extends Bindable {
  /** Adds one value. */
  record(value: number, attributes?: Attributes): void;
  /** Adds values that were summed elsewhere. The series then has no percentiles, min or max in that window. */
  addSummary(summary: { count: number; sum: number; sumSquares?: number }, attributes?: Attributes): void;
}

/** A histogram of milliseconds. */
export interface Timer extends Histogram {
  /** Starts timing. The returned function stops it, records once, and returns the milliseconds. */
  start(attributes?: Attributes): (moreAttributes?: Attributes) => number;
  /** Calls a sync or async function and times it, also if it throws. */
  time<Result>(work: () => Result, attributes?: Attributes): Result;
  /** A function that does what `work` does, timed. */
  wrap<This, Parameters extends unknown[], Result>(
    work: (this: This, ...parameters: Parameters) => Result,
    attributes?: Attributes,
  ): (this: This, ...parameters: Parameters) => Result;
}

/** What describes a metric besides its name. */
export interface MetricOptions {
  /** Such as `s` or `By`. */
  unit?: string;
  description?: string;
}

/** Called before each report, to record what it finds. A gauge that it does not set is not reported. */
export type Collector = (metrics: MetricsView) => unknown;

/** Makes metrics under a prefix, default attributes and a sampling rate. Ask by name each time, or keep them. */
export interface MetricsView {
  /** The counter of this name. */
  counter(name: string, options?: MetricOptions): Counter;
  /** The marker of this name. */
  marker(name: string, options?: MetricOptions): Marker;
  /** The gauge of this name. */
  gauge(name: string, options?: MetricOptions): Gauge;
  /** The histogram of this name. */
  histogram(name: string, options?: MetricOptions): Histogram;
  /** The timer of this name. */
  timer(name: string, options?: Omit<MetricOptions, 'unit'>): Timer;
  /** A view whose names start with this one's prefix, `prefix`, and a dot. */
  withPrefix(prefix: string): MetricsView;
  /** A view with more default attributes. */
  withAttributes(attributes: Attributes): MetricsView;
  /** A view that keeps this share of values at random, and scales counts and sums back. Gauges keep all. */
  sampled(rate: number): MetricsView;
  /** A view, as for one request, whose metrics are reported together when it ends. */
  scope(attributes?: Attributes): Scope;
  /** Adds a collector with this view's prefix and attributes, which so make a group. */
  addCollector(collector: Collector): void;
  /** Removes a collector that was added through this view. */
  removeCollector(collector: Collector): void;
}

/** A view whose metrics are reported when it ends. */
export interface Scope extends MetricsView {
  /** Reports what was recorded. Anything that is recorded later is reported at once. */
  end(): void;
}

/** What `createMetrics` returns. With `sinks: []`, it is also a `MetricProducer` for any reader. */
export interface Metrics extends MetricsView, MetricProducer {
  /** Reports now. Rejects within the timeout unless every sink has the data, which is kept. */
  flush(): Promise<void>;
  /** Like `flush`, and then stops. A reader that it has joined goes on. */
  shutdown(): Promise<void>;
  /** The aggregates of the last report. */
  snapshot(): readonly PartialAggregate[];
  /** What became of the points, by the name of each sink. */
  stats(): Record<string, SinkStats>;
}
