// The public sink functions, and how a list of sinks gets its settings.
import { messageOf } from '../aggregate/text';
import type { Sink, SinkOptions } from '../delivery/sink';
import type { ConsoleSinkOptions } from '../sinks/console';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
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

/** Prints each batch, as a table or as JSON lines. */
export function consoleSink(options: ConsoleSinkOptions = {}): Sink {
  return describeSink(kinds.consoleKind, options);
}

/** @internal Variables without a sink's name that hold no credential or address, and so may serve all sinks. */
export const FOR_ALL_SINKS = ['PREFIX', 'QUANTILES'];

const descriptions = new WeakMap<Sink['send'], { kind: kinds.SinkKind; options: object }>();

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
  let alone: Sink | undefined;
  const sink: Sink = {
    name: kind.name,
    send(batch, attempt) {
      const settings = new Settings();
      alone ??= buildSink(sink, settings, false, {});
      if (!alone) throw new Error(settings.warnings.join('; '));
      return alone.send(batch, attempt);
    },
    close: () => alone?.close?.(),
  };
  descriptions.set(sink.send, { kind: kind as kinds.SinkKind, options });
  return sink;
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
  const { kind, options: described } = descriptions.get(sink.send) ?? { kind: ownKind(sink), options: {} };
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
  const { options, invalid } = settings.read<object>(sink.name, given, Object.fromEntries(fields), prefixes);
  if (invalid.includes('endpoint')) return undefined;
  try {
    return { ...kind.create(options), ...pick<SinkOptions>(options, sinkFields), name: sink.name };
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
