export type { PartialAggregate } from './aggregate/aggregate';
export type { Batch } from './aggregate/batch';
export type { Statistics, Summary } from './aggregate/statistics';
export type { DeliveryOptions } from './config/delivery';
export {
  consoleSink,
  dattssSink,
  graphiteSink,
  otlpSink,
  signalfxSink,
  statsdSink,
  statsumSink,
} from './config/sinks';
export type { Attempt, Sink, SinkOptions } from './delivery/sink';
export type { SinkStats } from './delivery/stats';
export { DDSketchAggregation } from './otel/aggregation';
export { SketchMetricExporter } from './otel/exporter';
export { SketchMetricReader, type SketchMetricReaderOptions } from './otel/reader';
export type { ConsoleSinkOptions } from './sinks/console';
export type { DattssSinkOptions } from './sinks/dattss/sink';
export type { GraphiteSinkOptions } from './sinks/graphite/sink';
export type { OtlpSinkOptions } from './sinks/otlp/sink';
export type { SignalfxEvent } from './sinks/signalfx/events';
export type { SignalfxSink, SignalfxSinkOptions } from './sinks/signalfx/sink';
export type { StatsdSinkOptions } from './sinks/statsd/sink';
export type { StatsumSinkOptions } from './sinks/statsum/sink';
export { Sketch, type SketchOptions } from './sketch/sketch';
