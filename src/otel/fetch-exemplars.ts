// The instrumentation of fetch and undici records a request's duration in the context of its connection, which
// another trace may have opened. It does so while undici announces the request's end. We listen to the same
// announcement, after it, and take the span from the request's traceparent header.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { TraceFlags } from '@opentelemetry/api';
import { exemplarOf } from '../aggregate/exemplars';
import { ExemplarKeeper } from '../recording/exemplar-keeper';
import type { Recorder } from '../recording/recorder';

export const FETCH_SCOPE = '@opentelemetry/instrumentation-undici';
const ENDS = ['undici:request:trailers', 'undici:request:error'];

/** The request that is ending now has one value for each View and reader that wants it. */
const waiting: [keeper: ExemplarKeeper, value: number][] = [];

/** A channel calls its listeners in the order in which they came. */
export function listenAfterInstrumentation(): void {
  queueMicrotask(() => {
    waiting.length = 0;
    for (const channel of ENDS) {
      unsubscribe(channel, keepWaiting);
      subscribe(channel, keepWaiting);
    }
  });
}

export function offerFetchExemplar(recorder: Recorder, value: number): void {
  recorder.exemplars ??= new ExemplarKeeper();
  if (!recorder.exemplars.wants(value)) return;
  waiting.push([recorder.exemplars, value]);
  // If it still waits then, the instrumentation was enabled anew, and now comes after us.
  queueMicrotask(() => waiting.length > 0 && listenAfterInstrumentation());
}

function keepWaiting(message: unknown): void {
  if (waiting.length === 0) return;
  const [, traceId, spanId, flags] = traceparentOf(message).split('-');
  const isSampled = Number.parseInt(flags, 16) & TraceFlags.SAMPLED;
  for (const [keeper, value] of waiting.splice(0)) {
    const exemplar = isSampled && exemplarOf(value, Date.now(), traceId, spanId);
    if (exemplar) keeper.keep(exemplar);
  }
}

/** The instrumentation adds its header last. Names and values take turns in the list. */
function traceparentOf(message: unknown): string {
  const headers = (message as { request?: { headers?: unknown } } | undefined)?.request?.headers;
  if (!Array.isArray(headers)) return '';
  const at = headers.findLastIndex((name, index) => index % 2 === 0 && name === 'traceparent');
  return at >= 0 && typeof headers[at + 1] === 'string' ? headers[at + 1] : '';
}
