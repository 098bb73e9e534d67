import type { Sink } from '../delivery/sink';
import type { ConsoleSinkOptions } from '../sinks/console';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
import type { GraphiteSinkOptions } from '../sinks/graphite/sink';
import type { OtlpSinkOptions } from '../sinks/otlp/sink';
import type { SignalfxSink, SignalfxSinkOptions } from '../sinks/signalfx/sink';
import type { StatsdSinkOptions } from '../sinks/statsd/sink';
import type { StatsumSinkOptions } from '../sinks/statsum/sink';
import { builtFrom, describeSink } from './build-sink';
import * as kinds from './sink-kinds';

/** Sends to a DaTtSs `/agg` endpoint of either generation, or to `otel-sketch serve`. */
export function dattssSink(options: DattssSinkOptions = {}): Sink {
  return describeSink(kinds.dattss, options);
}

/** Sends to a statsum server, or to `otel-sketch serve`, which takes whole sketches. */
export function statsumSink(options: StatsumSinkOptions = {}): Sink {
  return describeSink(kinds.statsum, options);
}

/** Sends to SignalFx (Splunk Observability), every 20 s by default. The sink can send events too. */
export function signalfxSink(options: SignalfxSinkOptions = {}): SignalfxSink {
  const sink = describeSink(kinds.signalfx, options);
  const sendEvents: SignalfxSink['sendEvents'] = async (events) =>
    (builtFrom(sink) as SignalfxSink).sendEvents(events);
  return Object.assign(sink, { sendEvents });
}

/** Sends statistics to StatsD, or tags and weighted distributions to DogStatsD, over UDP. */
export function statsdSink(options: StatsdSinkOptions = {}): Sink {
  return describeSink(kinds.statsd, options);
}

/** Sends statistics to Graphite's plaintext port, every 60 s by default. */
export function graphiteSink(options: GraphiteSinkOptions = {}): Sink {
  return describeSink(kinds.graphite, options);
}

/** Sends OTLP/HTTP protobuf, with sketches as exponential histograms, to a Collector or any OTLP backend. */
export function otlpSink(options: OtlpSinkOptions = {}): Sink {
  return describeSink(kinds.otlp, options);
}

/** Prints each batch, as a table or as JSON lines. */
export function consoleSink(options: ConsoleSinkOptions = {}): Sink {
  return describeSink(kinds.consoleKind, options);
}
