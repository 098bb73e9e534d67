export { createMetrics, type MetricsOptions } from './create';
export type {
  Collector,
  Counter,
  Gauge,
  Histogram,
  Marker,
  Metrics,
  MetricsView,
  Scope,
  Timer,
} from './types';
