export { createMetrics, type MetricsOptions } from './create';
export type {
  Bindable,
  Collector,
  Counter,
  Gauge,
  Histogram,
  Marker,
  MetricOptions,
  Metrics,
  MetricsView,
  Scope,
  Timer,
} from './types';
