import { isLevel, metricKey } from '../../aggregate/aggregate';
import { ensure } from '../../util/maps';
import { TooLarge } from './effort';
import { invalid } from './parameters';
import { type Entry, Query } from './query';
import { type List, projectOf, type Reading } from './reading';
import { selectionOf } from './where';

const MAX_NAMES = 100;
const MAX_STEPS = 200;

/** `/api/v1/trends`: one number a step for each of several metrics, as a sparkline needs. */
export async function* listTrends(reading: Reading): List {
  const { parameters, reader } = reading;
  const project = projectOf(reading);
  const names = [...new Set(parameters.getAll('name'))];
  const selection = selectionOf(parameters);
  const detail = selection.tier;
  const quantile = parameters.quantile(0.99);
  const range = parameters.range(detail);
  const { from, to, step } = range;
  if (names.length === 0 || names.length > MAX_NAMES)
    throw invalid(`name must be given 1 to ${MAX_NAMES} times`);
  if (!step || (to - from) / step > MAX_STEPS)
    throw invalid(`step must be given, and divide the range into at most ${MAX_STEPS} steps`);

  const none = {};
  for (const name of names) {
    const trends = new Map<string, { name: string; unit: string; kind: string; values: (number | null)[] }>();
    const query = new Query(reader, {
      metric: { project, name },
      detail,
      range,
      selection,
      groupOf: () => none,
    });
    reader.effort.held = { heap: 0, bins: 0 };
    try {
      await query.each((entry) => {
        const { unit, kind } = entry.aggregate;
        const empty = () => ({ name, unit, kind, values: new Array((to - from) / step).fill(null) });
        const { values } = ensure(trends, metricKey(entry.aggregate), empty);
        values[(entry.start - from) / step] = figureOf(entry, quantile) ?? null;
      });
    } catch (error) {
      if (!(error instanceof TooLarge)) throw error;
      parameters.warn(`${name} is left out. ${error.message}`);
    }
    yield* trends.values();
  }
  return { start: from, end: to };
}

/** A level, a counter's rate a second, or a histogram's quantile, which without a sketch is its mean. */
function figureOf({ aggregate, start, end }: Entry, quantile: number): number | undefined {
  const { kind, sketch, last, sum = NaN, count = NaN } = aggregate;
  if (isLevel(aggregate)) return last;
  if (kind === 'histogram') return sketch ? sketch.quantile(quantile) : sum / count;
  // The step that is still open has only a part of its increase, and would look like a drop.
  return end > Date.now() ? undefined : sum / ((end - start) / 1000);
}
