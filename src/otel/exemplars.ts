// Finds the trace of a recorded value.
import { type Context, TraceFlags, trace } from '@opentelemetry/api';
import type { Metric } from '../aggregate/aggregate';
import { exemplarOf } from '../aggregate/exemplars';
import { apiGlobals } from '../delivery/api-globals';
import { ExemplarKeeper } from '../recording/exemplar-keeper';
import type { Recorder } from '../recording/recorder';
import * as parse from '../settings/parsers';
import type { Fields, Settings } from '../settings/settings';
import { FETCH_SCOPE, listenAfterInstrumentation, offerFetchExemplar } from './fetch-exemplars';

export interface ExemplarSetting {
  isOn: boolean;
}

const filter = parse.oneOf('trace_based', 'always_on', 'always_off');

/** A value with no sampled trace leads nowhere, so `always_on` keeps no more than `trace_based`. */
const fields: Fields<{ exemplars?: boolean }> = {
  exemplars: {
    parse: parse.flag,
    aliases: [{ names: ['OTEL_METRICS_EXEMPLAR_FILTER'], parse: (value) => filter(value) !== 'always_off' }],
    fallback: true,
  },
};

export function keepsExemplars(exemplars: boolean | undefined, settings: Settings): boolean {
  return settings.read('exporter', { exemplars }, fields, () => []).options.exemplars === true;
}

/** False for all values of an application that does not trace. */
export function mayHaveTrace(given: Context | undefined): boolean {
  return given !== undefined || apiGlobals()?.context !== undefined;
}

/** How the values of a metric find their traces. */
export function exemplarOfferFor({ scope }: Metric): typeof offerExemplar {
  if (scope?.name !== FETCH_SCOPE) return offerExemplar;
  listenAfterInstrumentation();
  return (recorder, value, given) =>
    given ? offerExemplar(recorder, value, given) : offerFetchExemplar(recorder, value);
}

/** Looks at the context only for a value that would be kept. Never throws. */
function offerExemplar(recorder: Recorder, value: number, given: Context | undefined): void {
  recorder.exemplars ??= new ExemplarKeeper();
  if (!recorder.exemplars.wants(value)) return;
  try {
    const context = given ?? apiGlobals()?.context?.active();
    const span = context && trace.getSpanContext(context);
    if (!span || !(span.traceFlags & TraceFlags.SAMPLED)) return;
    const exemplar = exemplarOf(value, Date.now(), span.traceId, span.spanId);
    if (exemplar) recorder.exemplars.keep(exemplar);
  } catch {
    // What is no context costs the exemplar, and not the value.
  }
}
