// The public sink functions, and how a list of sinks gets its settings.
import { messageOf } from '../aggregate/text';
import type { Sink, SinkOptions } from '../delivery/sink';
import type { ConsoleSinkOptions } from '../sinks/console';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
import type { GraphiteSinkOptions } from '../sinks/graphite/sink';
import type { OtlpSinkOptions } from '../sinks/otlp/sink';
import type { SignalfxSink, SignalfxSinkOptions } from '../sinks/signalfx/sink';
import type { StatsdSinkOptions } from '../sinks/statsd/sink';
import type { StatsumSinkOptions } from '../sinks/statsum/sink';
import { checkOptions, type Field, OWN_PREFIX, Settings } from './settings';
import { sinkFields } from './sink-fields';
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

/** @internal Variables without a sink's name that hold no credential or address, and so may serve all sinks. */
export const FOR_ALL_SINKS = ['PREFIX', 'QUANTILES'];

interface Description {
  kind: kinds.SinkKind;
  options: object;
  built?: Sink;
}

const descriptions = new WeakMap<Sink['send'], Description>();

/**
 * @internal Which variables apply depends on the other sinks, so an exporter builds the real sink from this
 * description. Its `send` works alone too, for those who wrap it in a sink of their own.
 */
export function describeSink<Options extends object>(kind: kinds.SinkKind<Options>, given: Options): Sink {
  const options = checkOptions(`${kind.name}Sink`, given, kind.fields);
  const exclusive = Object.entries<Field<unknown>>(kind.fields).filter(
    ([name, { group }]) => group && name in options,
  );
  if (exclusive.length > 1) {
    throw new TypeError(
      `${kind.name}Sink: give only one of ${exclusive.map(([name]) => name).join(' and ')}`,
    );
  }
  const description: Description = { kind: kind as kinds.SinkKind, options };
  const sink: Sink = {
    name: kind.name,
    send: (batch, attempt) => builtFrom(sink).send(batch, attempt),
    close: () => description.built?.close?.(),
  };
  descriptions.set(sink.send, description);
  return sink;
}

/** The real sink that an exporter has built from a description, or else one that is built now. */
function builtFrom(sink: Sink): Sink {
  const settings = new Settings();
  const built = descriptions.get(sink.send)?.built ?? buildSink(sink, settings, false, {});
  if (!built) throw new Error(settings.warnings.join('; '));
  return built;
}

/**
 * @internal Undefined, with a warning in `settings`, if the sink must be off. `shared` are options from code
 * for all sinks, and `defaults` replace the sinks' own.
 */
export function buildSink(
  sink: Sink,
  settings: Settings,
  isOnlySink: boolean,
  shared: object,
  defaults: Record<string, unknown> = {},
): Sink | undefined {
  const description: Description = descriptions.get(sink.send) ?? { kind: ownKind(sink), options: {} };
  const { kind, options: described } = description;
  const fields = Object.entries<Field<unknown>>({ ...kind.fields }).map(
    ([name, field]) => [name, { ...field, fallback: defaults[name] ?? field.fallback }] as const,
  );
  const given = {
    ...pick(shared, kind.fields),
    ...described,
    ...checkOptions(`The sink ${sink.name}`, pick<SinkOptions>(sink, sinkFields), sinkFields),
  };
  const ownPrefix = `${OWN_PREFIX}${kind.name.toUpperCase()}_`;
  const prefixes = (variable: string): string[] =>
    isOnlySink || FOR_ALL_SINKS.includes(variable) ? [ownPrefix, OWN_PREFIX] : [ownPrefix];
  const { options, isOff } = settings.read<object>(sink.name, given, Object.fromEntries(fields), prefixes);
  if (isOff) return undefined;
  try {
    description.built = {
      ...kind.create(options),
      ...pick<SinkOptions>(options, sinkFields),
      name: sink.name,
    };
    return description.built;
  } catch (error) {
    settings.warnings.push(`the ${sink.name} sink is off: ${messageOf(error)}`);
    return undefined;
  }
}

/** A user's sink has the options that all have. It may be a class's instance, so its methods are bound. */
function ownKind(sink: Sink): kinds.SinkKind {
  const create = (): Sink => ({ name: sink.name, send: sink.send.bind(sink), close: sink.close?.bind(sink) });
  return { name: sink.name, fields: sinkFields, create };
}

function pick<T extends object>(from: object, fields: object): T {
  const entries = Object.keys(fields).map((name) => [name, Reflect.get(from, name)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
