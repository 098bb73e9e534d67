// Which sinks there are, and which variables are meant for them.
import type { Sink } from '../delivery/sink';
import { buildSink, describeSink, FOR_ALL_SINKS } from './build-sink';
import * as parse from './parsers';
import { didYouMean, type Field, OWN_PREFIX, type Settings } from './settings';
import { sinkFields } from './sink-fields';
import { SINK_KINDS } from './sink-kinds';

export function sinkList(value: unknown): Sink[] {
  const isSink = (sink: Sink): boolean =>
    typeof sink?.send === 'function' && typeof sink.name === 'string' && sink.name !== '';
  if (!Array.isArray(value) || !value.every(isSink))
    throw new Error('an array of objects with a name and a send function');
  return value;
}

export function sinkNames(settings: Settings): string[] {
  const fallback = [settings.variables.has('DATTSS_AUTH_KEY') ? 'dattss' : 'statsum'];
  const fields = { sinks: { parse: parse.listOf(parse.text), variable: 'SINKS', fallback } };
  return settings.read<{ sinks?: string[] }>('exporter', {}, fields, () => [OWN_PREFIX]).options.sinks ?? [];
}

/** Sinks that take all their settings from variables. A misspelt name is left out, with a warning. */
export function namedSinks(
  sinks: readonly string[],
  settings: Settings,
  origin = `${OWN_PREFIX}SINKS`,
): Sink[] {
  const known = SINK_KINDS.map(({ name }) => name);
  const names = new Set(sinks.map((name) => name.toLowerCase()).filter((name) => name !== 'none'));
  const described = [...names].flatMap((name) => {
    const kind = SINK_KINDS.find((candidate) => candidate.name === name);
    if (kind) return [describeSink(kind, {})];
    const hint = didYouMean(name, known) || `; the sinks are ${known.join(', ')}`;
    settings.warnings.push(`${origin}: there is no sink ${name}${hint}`);
    return [];
  });
  settings.hasOtherSinks ||= described.length < names.size;
  return described;
}

export function buildSinks(
  described: readonly Sink[],
  settings: Settings,
  shared: object,
  defaults?: Record<string, unknown>,
): Sink[] {
  const isOnlySink = described.length === 1 && !settings.hasOtherSinks;
  return described.flatMap((sink) => buildSink(sink, settings, isOnlySink, shared, defaults) ?? []);
}

/** Of our variables that are misspelt, or that could be meant for any of several sinks. */
export function warnOfIdleVariables(
  { variables, warnings }: Settings,
  sinks: readonly Sink[],
  generalFields: object,
): void {
  const variablesOf = (fields: object): string[] =>
    Object.values<Field<unknown>>({ ...fields }).flatMap(({ variable }) => variable ?? []);
  const general = ['SINKS', ...FOR_ALL_SINKS, ...variablesOf(generalFields)];
  const unnamed = SINK_KINDS.flatMap(({ fields }) => variablesOf(fields));
  const named = [...SINK_KINDS, ...sinks.map(({ name }) => ({ name, fields: sinkFields }))].flatMap(
    ({ name, fields }) => variablesOf(fields).map((variable) => `${name.toUpperCase()}_${variable}`),
  );
  for (const variable of variables.keys()) {
    const rest = variable.slice(OWN_PREFIX.length);
    if (!variable.startsWith(OWN_PREFIX) || general.includes(rest) || named.includes(rest)) continue;
    if (!unnamed.includes(rest)) {
      const known = [...general, ...unnamed, ...named].map((name) => OWN_PREFIX + name);
      warnings.push(`${variable} is no variable of otel-sketch${didYouMean(variable, known)}`);
    } else if (sinks.length > 1) {
      warnings.push(`${variable} is ignored, as there are several sinks: use ${OWN_PREFIX}<SINK>_${rest}`);
    }
  }
}
