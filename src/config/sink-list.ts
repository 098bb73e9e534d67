// Which sinks there are, and which variables are meant for them.
import type { Sink } from '../delivery/sink';
import * as parse from '../settings/parsers';
import { didYouMean, type Field, OWN_PREFIX, type Settings } from '../settings/settings';
import { sinkFields } from '../settings/sink-fields';
import { buildSink, describeSink, FOR_ALL_SINKS } from './build-sink';
import { SINK_KINDS } from './sinks';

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
  const known = [...SINK_KINDS.keys()];
  const names = new Set(sinks.map((name) => name.toLowerCase()).filter((name) => name !== 'none'));
  const described = [...names].flatMap((name) => {
    const kind = SINK_KINDS.get(name)?.();
    if (kind) return [describeSink(name, kind, {})];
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
  const general = ['SINKS', ...FOR_ALL_SINKS, ...variablesOf(generalFields)];
  const inUse = sinks.map(({ name }) => name);
  for (const variable of variables.keys()) {
    const rest = variable.slice(OWN_PREFIX.length);
    if (!variable.startsWith(OWN_PREFIX) || general.includes(rest)) continue;
    // The sinks in use come first, so that the settings of the others are seldom loaded.
    const own = variablesOfSinks(inUse);
    if (own.named.includes(rest) || (sinks.length === 1 && own.unnamed.includes(rest))) continue;
    const { named, unnamed } = variablesOfSinks([...SINK_KINDS.keys(), ...inUse]);
    if (named.includes(rest)) continue;
    if (!unnamed.includes(rest)) {
      const known = [...general, ...unnamed, ...named].map((name) => OWN_PREFIX + name);
      warnings.push(`${variable} is no variable of otel-sketch${didYouMean(variable, known)}`);
    } else if (sinks.length > 1) {
      warnings.push(`${variable} is ignored, as there are several sinks: use ${OWN_PREFIX}<SINK>_${rest}`);
    }
  }
}

function variablesOf(fields: object): string[] {
  return Object.values<Field<unknown>>({ ...fields }).flatMap(({ variable }) => variable ?? []);
}

/** The ends of these sinks' variables, with the sink's name (`OTLP_ENDPOINT`) and without it (`ENDPOINT`). */
function variablesOfSinks(names: readonly string[]): { named: string[]; unnamed: string[] } {
  const named: string[] = [];
  const unnamed: string[] = [];
  for (const name of names) {
    for (const variable of variablesOf(SINK_KINDS.get(name)?.().fields ?? sinkFields)) {
      named.push(`${name.toUpperCase()}_${variable}`);
      unnamed.push(variable);
    }
  }
  return { named, unnamed };
}
