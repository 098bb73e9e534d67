// The list of built-in sinks.
import type { Sink } from '../delivery/sink';
import type { SinkKind } from '../settings/sink-fields';
import type { ConsoleSinkOptions } from '../sinks/console/sink';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
import type { GraphiteSinkOptions } from '../sinks/graphite/sink';
import type { OtlpSinkOptions } from '../sinks/otlp/sink';
import type { PrometheusSink, PrometheusSinkOptions } from '../sinks/prometheus/sink';
import type { RemoteWriteSinkOptions } from '../sinks/remote-write/sink';
import type { SignalfxSink, SignalfxSinkOptions } from '../sinks/signalfx/sink';
import type { StatsdSinkOptions } from '../sinks/statsd/sink';
import type { StatsumSinkOptions } from '../sinks/statsum/sink';
import { builtFrom, describeSink } from './build-sink';

/** @internal Loads the settings of each built-in sink, by the name that it has in variables. */
export const SINK_KINDS = new Map<string, () => SinkKind>();

/** Lists a sink, and gives the function that describes one. Nothing of its folder is loaded until it is used. */
function builtIn<Options extends object>(
  name: string,
  load: () => { kind: SinkKind },
): (options?: Options) => Sink {
  SINK_KINDS.set(name, () => load().kind);
  return (options = {} as Options) => describeSink(name, load().kind, options);
}

/** Sends to a statsum server, or to `otel-sketch serve`, which takes whole sketches. */
export const statsumSink = builtIn<StatsumSinkOptions>('statsum', () => require('../sinks/statsum/settings'));

/** Sends to a DaTtSs `/agg` endpoint of either generation, or to `otel-sketch serve`. */
export const dattssSink = builtIn<DattssSinkOptions>('dattss', () => require('../sinks/dattss/settings'));

const describeSignalfx = builtIn<SignalfxSinkOptions>('signalfx', () =>
  require('../sinks/signalfx/settings'),
);

/** Sends to SignalFx (Splunk Observability), every 20 s by default. The sink can send events too. */
export function signalfxSink(options: SignalfxSinkOptions = {}): SignalfxSink {
  const sink = describeSignalfx(options);
  const sendEvents: SignalfxSink['sendEvents'] = async (events) =>
    (builtFrom(sink) as SignalfxSink).sendEvents(events);
  return Object.assign(sink, { sendEvents });
}

/** Sends statistics to StatsD, or tags and weighted distributions to DogStatsD, over UDP. */
export const statsdSink = builtIn<StatsdSinkOptions>('statsd', () => require('../sinks/statsd/settings'));

/** Sends statistics to Graphite's plaintext port, every 60 s by default. */
export const graphiteSink = builtIn<GraphiteSinkOptions>('graphite', () =>
  require('../sinks/graphite/settings'),
);

/** Sends OTLP/HTTP protobuf, with sketches as exponential histograms, to a Collector or any OTLP backend. */
export const otlpSink = builtIn<OtlpSinkOptions>('otlp', () => require('../sinks/otlp/settings'));

const describePrometheus = builtIn<PrometheusSinkOptions>('prometheus', () =>
  require('../sinks/prometheus/settings'),
);

/** Is scraped by Prometheus, on a port of its own or through its `handler`. It has native and classic histograms. */
export function prometheusSink(options: PrometheusSinkOptions = {}): PrometheusSink {
  const sink = describePrometheus(options);
  const handler: PrometheusSink['handler'] = (request, response) => {
    try {
      (builtFrom(sink) as PrometheusSink).handler(request, response);
    } catch {
      // An invalid variable has turned it off, which was logged at the start.
      response.writeHead(503).end('The prometheus sink is off.\n');
    }
  };
  return Object.assign(sink, { handler });
}

/** Sends native and classic histograms by Prometheus's remote write, to Prometheus, Mimir, Thanos and their kind. */
export const remoteWriteSink = builtIn<RemoteWriteSinkOptions>('remotewrite', () =>
  require('../sinks/remote-write/settings'),
);

/** Prints each batch, as a table or as JSON lines. */
export const consoleSink = builtIn<ConsoleSinkOptions>('console', () => require('../sinks/console/settings'));
