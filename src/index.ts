export type { Kind, Metric, PartialAggregate } from './aggregate/aggregate';
export type { Attributes, AttributeValue } from './aggregate/attributes';
export type { Batch, Source } from './aggregate/batch';
export type { Exemplar } from './aggregate/exemplars';
export type { Published, Statistics, StatisticsOptions, Summary } from './aggregate/statistics';
export type { DeliveryOptions } from './config/delivery';
export {
  consoleSink,
  dattssSink,
  graphiteSink,
  otlpSink,
  prometheusSink,
  remoteWriteSink,
  signalfxSink,
  statsdSink,
  statsumSink,
} from './config/sinks';
export type { HttpOptions } from './delivery/http';
export type { Attempt, Sink, SinkOptions } from './delivery/sink';
export type { Dropped, SinkStats } from './delivery/stats';
export { DDSketchAggregation } from './otel/aggregation';
export { SketchMetricExporter, type SketchMetricExporterOptions } from './otel/exporter';
export { SketchMetricReader, type SketchMetricReaderOptions } from './otel/reader';
export type { ConsoleSinkOptions } from './sinks/console/sink';
export type { DattssSinkOptions } from './sinks/dattss/sink';
export type { GraphiteSinkOptions } from './sinks/graphite/sink';
export type { OtlpSinkOptions } from './sinks/otlp/sink';
export type { PrometheusOptions } from './sinks/prometheus/options';
export type { PrometheusSink, PrometheusSinkOptions } from './sinks/prometheus/sink';
export type { RemoteWriteSinkOptions } from './sinks/remote-write/sink';
export type { SignalfxEvent } from './sinks/signalfx/events';
export type { SignalfxSink, SignalfxSinkOptions } from './sinks/signalfx/sink';
export type { StatsdSinkOptions } from './sinks/statsd/sink';
export type { Configurer, StatsumConfig } from './sinks/statsum/configurer';
export type { Secret } from './sinks/statsum/jwt';
export type { StatsumSinkOptions } from './sinks/statsum/sink';
export type { DDSketch } from './sketch/datadog';
export type { ExponentialHistogram } from './sketch/exponential';
export { Sketch, type SketchOptions } from './sketch/sketch';
