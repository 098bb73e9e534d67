// How one sink gets its settings.

import type { BuiltSink, Sink, SinkOptions } from '../delivery/sink';
import { checkOptions, type Field, OWN_PREFIX, Settings } from '../settings/settings';
import { type SinkKind, sinkFields } from '../settings/sink-fields';
import { hashText, messageOf } from '../util/text';

/** Variables without a sink's name that hold no credential or address, and so may serve all sinks. */
export const FOR_ALL_SINKS = ['PREFIX', 'QUANTILES'];

interface Description {
  /** The kind's name, which a copy of the sink may not have kept. */
  name: string;
  kind: SinkKind;
  options: object;
  built?: BuiltSink;
}

const descriptions = new WeakMap<Sink['send'], Description>();

/**
 * Which variables apply depends on the other sinks, so an exporter builds the real sink from this
 * description. Its `send` works alone too, for those who wrap it in a sink of their own.
 */
export function describeSink<Options extends object>(
  name: string,
  kind: SinkKind<Options>,
  given: Options,
): Sink {
  const options = checkOptions(`${name}Sink`, given, kind.fields);
  const exclusive = Object.entries<Field<unknown>>(kind.fields).filter(
    ([option, { group }]) => group && option in options,
  );
  if (exclusive.length > 1) {
    throw new TypeError(`${name}Sink: give only one of ${exclusive.map(([option]) => option).join(' and ')}`);
  }
  const description: Description = { name, kind: kind as SinkKind, options };
  const sink: Sink = {
    name,
    send: (batch, attempt) => builtFrom(sink).send(batch, attempt),
    close: () => description.built?.close?.(),
  };
  descriptions.set(sink.send, description);
  return sink;
}

/** The real sink that an exporter has built from a description, or else one that is built now. */
export function builtFrom(sink: Sink): Sink {
  const settings = new Settings();
  const built = descriptions.get(sink.send)?.built ?? buildSink(sink, settings, false, {});
  if (!built) throw new Error(settings.warnings.join('; '));
  return built;
}

/**
 * Undefined, with a warning in `settings`, if the sink must be off. `shared` are options from code
 * for all sinks, and `defaults` replace the sinks' own.
 */
export function buildSink(
  sink: Sink,
  settings: Settings,
  isOnlySink: boolean,
  shared: object,
  defaults: Record<string, unknown> = {},
): Sink | undefined {
  const description: Description = descriptions.get(sink.send) ?? {
    name: sink.name,
    kind: ownKind(sink),
    options: {},
  };
  const { kind, options: described } = description;
  const fields = Object.entries<Field<unknown>>({ ...kind.fields }).map(
    ([name, field]) => [name, { ...field, fallback: defaults[name] ?? field.fallback }] as const,
  );
  const given = {
    ...pick(shared, kind.fields),
    ...described,
    ...checkOptions(`The sink ${sink.name}`, pick<SinkOptions>(sink, sinkFields), sinkFields),
  };
  const ownPrefix = `${OWN_PREFIX}${description.name.toUpperCase()}_`;
  const prefixes = (variable: string): string[] =>
    isOnlySink || FOR_ALL_SINKS.includes(variable) ? [ownPrefix, OWN_PREFIX] : [ownPrefix];
  const { options, isOff } = settings.read<object>(sink.name, given, Object.fromEntries(fields), prefixes);
  if (isOff) return undefined;
  try {
    const created = kind.create(options, settings.variables);
    const runsUserCode = !descriptions.has(sink.send) || 'configurer' in options || 'write' in options;
    const recipient = runsUserCode ? undefined : recipientOf(created, kind, options);
    description.built = {
      ...created,
      ...pick<SinkOptions>(options, sinkFields),
      name: sink.name,
      runsUserCode,
      recipient,
    };
    return description.built;
  } catch (error) {
    settings.warnings.push(`the ${sink.name} sink is off: ${messageOf(error)}`);
    return undefined;
  }
}

/** A hash, since credentials go into it. */
function recipientOf({ name, destination }: Sink, { fields }: SinkKind, options: object): string | undefined {
  const place = destination?.replace(/\/\/(127\.0\.0\.1|\[::1\])(?=[:/]|$)/, '//localhost');
  const telling = Object.entries<Field<unknown>>({ ...fields }).filter(([, field]) => field.isRecipient);
  const values = telling.map(([option]) => Reflect.get(options, option) || '');
  return place && String(hashText(JSON.stringify([name, place, values])));
}

/** A user's sink has the options that all have. It may be a class's instance, so its methods are bound. */
function ownKind(sink: Sink): SinkKind {
  const create = (): Sink => ({ name: sink.name, send: sink.send.bind(sink), close: sink.close?.bind(sink) });
  return { fields: sinkFields, create };
}

function pick<T extends object>(from: object, fields: object): T {
  const entries = Object.keys(fields).map((name) => [name, Reflect.get(from, name)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
