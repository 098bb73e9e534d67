/** One recorded value, with the trace in which it was recorded. */
export interface Exemplar {
  value: number;
  /** Milliseconds since the epoch. */
  time: number;
  /** 32 hexadecimal digits, in lower case. */
  traceId: string;
  /** 16 hexadecimal digits, in lower case. */
  spanId: string;
}

/** @internal Besides the slowest. */
export const SAMPLED_EXEMPLARS = 3;

const bySpan = (a: Exemplar, b: Exemplar): number =>
  a.spanId < b.spanId ? -1 : a.spanId > b.spanId ? 1 : b.value - a.value || a.time - b.time;
const slowestFirst = (a: Exemplar, b: Exemplar): number => b.value - a.value || bySpan(a, b);

/**
 * @internal Those that are kept, slowest first: the slowest, and the few with the lowest span ids. Span ids are
 * random, so these are a fair sample, and the same one in whatever order sets are merged.
 */
export function keptExemplars(candidates: readonly Exemplar[]): readonly Exemplar[] | undefined {
  if (candidates.length <= 1) return candidates.length === 1 ? candidates : undefined;
  const distinct = candidates
    .toSorted(bySpan)
    .filter((each, at, all) => at === 0 || bySpan(each, all[at - 1]) !== 0);
  const slowest = distinct.reduce((found, each) => (slowestFirst(each, found) < 0 ? each : found));
  return distinct.filter((each, at) => at < SAMPLED_EXEMPLARS || each === slowest).sort(slowestFirst);
}

/** @internal */
export function mergedExemplars(
  ours: readonly Exemplar[] | undefined,
  theirs: readonly Exemplar[] | undefined,
): readonly Exemplar[] | undefined {
  if (!ours || !theirs) return ours ?? theirs;
  // In a large merge, nearly all that come are neither slower nor lower than what is there.
  const isOutdone = (each: Exemplar): boolean =>
    each.value < ours[0].value &&
    ours.filter(({ spanId }) => spanId < each.spanId).length >= SAMPLED_EXEMPLARS;
  return theirs.every(isOutdone) ? ours : keptExemplars([...ours, ...theirs]);
}

/** @internal Undefined if the ids are not those of a span, or a number is not finite. */
export function exemplarOf(
  value: number,
  time: number,
  traceId: unknown,
  spanId: unknown,
): Exemplar | undefined {
  if (!(Number.isFinite(value) && Number.isFinite(time) && isId(traceId, 32) && isId(spanId, 16)))
    return undefined;
  return { value, time, traceId: traceId.toLowerCase(), spanId: spanId.toLowerCase() };
}

function isId(id: unknown, digits: number): id is string {
  return typeof id === 'string' && id.length === digits && /^0*[1-9a-f][\da-f]*$/i.test(id);
}
