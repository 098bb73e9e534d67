import { ROOT_CONTEXT, trace } from '@opentelemetry/api';

/** The ids of the span with this number. */
export const idsOf = (id) => ({
  traceId: (id * 7).toString(16).padStart(32, '0'),
  spanId: id.toString(16).padStart(16, '0'),
});

export const inSpan = (id, isSampled = true) =>
  trace.setSpanContext(ROOT_CONTEXT, { ...idsOf(id), traceFlags: isSampled ? 1 : 0 });
