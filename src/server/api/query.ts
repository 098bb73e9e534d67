import { type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { Regrouping } from '../../aggregate/aggregate-set';
import { type Attributes, pickAttributes } from '../../aggregate/attributes';
import { ensure } from '../../util/maps';
import { LIMITS } from '../limits';
import { type Range, readRange, tooMuch } from '../reader';
import type { MetricId, Store } from '../store/store';
import { windowOf } from '../windows';

/** A merged aggregate, and the step or the range that it is for. */
export interface Entry {
  aggregate: PartialAggregate;
  start: number;
  end: number;
}

/** Merges a metric over all hosts and all attributes but those that `keep` gives back, step by step. */
export async function merged(
  store: Store,
  metric: MetricId,
  range: Range,
  keep: (attributes: Attributes) => Attributes | undefined,
): Promise<Entry[]> {
  const { from, to, step } = range;
  const steps = new Map<number, Regrouping>();
  let entries = 0;
  await readRange(store, metric, range, (aggregate) => {
    const attributes = keep(aggregate.attributes);
    if (!attributes) return;
    const groups = ensure(steps, step ? windowOf(aggregate, step) : from, () => new Regrouping());
    entries -= groups.size;
    groups.add(aggregate, renamed(aggregate, aggregate.name, attributes));
    entries += groups.size;
    if (entries > LIMITS.queryEntries) throw tooMuch(`has more than ${LIMITS.queryEntries} entries`);
  });
  return [...steps]
    .sort(([a], [b]) => a - b)
    .flatMap(([start, groups]) =>
      groups.values().map((aggregate) => ({ aggregate, start, end: step ? start + step : to })),
    );
}

export function byKeys(keys: readonly string[]): (attributes: Attributes) => Attributes {
  const none = {};
  return (attributes) => (keys.length === 0 ? none : pickAttributes(attributes, (key) => keys.includes(key)));
}

/** What is not known is left out. Values are in the unit that they were recorded in. */
export function present(
  { aggregate, start, end }: Entry,
  quantiles: readonly number[],
  withBins = false,
): object {
  const { name, unit, kind, attributes, count, sum, min, max, last, emphasis, estimates } = aggregate;
  const sketch = aggregate.sketch?.count ? aggregate.sketch : undefined;
  return {
    ...{ name, unit, kind, attributes, start, end, count, sum, min, max, last, emphasis, estimates },
    since: aggregate.start,
    quantiles: Object.fromEntries(sketch ? quantiles.map((q) => [q, sketch.quantile(q)]) : []),
    relativeAccuracy: sketch?.relativeAccuracy,
    bins: withBins ? sketch?.bins() : undefined,
  };
}
