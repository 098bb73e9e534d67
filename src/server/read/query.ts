import { isLevel, type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { type Attributes, pickAttributes } from '../../aggregate/attributes';
import { ensure } from '../../util/maps';
import { LIMITS } from '../limits';
import type { MetricId } from '../store/store';
import { LOOK_BACK_MILLIS, windowOf } from '../windows';
import { Levels } from './levels';
import { type Detail, type Range, type RangeReader, tooMuch } from './range';

/** A merged aggregate, and the step or the range that it is for. */
export interface Entry {
  aggregate: PartialAggregate;
  start: number;
  end: number;
}

/** Merges a metric over all hosts and all attributes but those that `keep` gives back, step by step. */
export async function merged(
  reader: RangeReader,
  metric: MetricId,
  detail: Detail,
  range: Range,
  keep: (attributes: Attributes) => Attributes | undefined,
): Promise<Entry[]> {
  const { from, to, step } = range;
  const steps = new Map<number, AggregateSet>();
  let entries = 0;
  let hasLevels = false;
  await reader.read(metric, detail, range, (aggregate) => {
    const attributes = keep(aggregate.attributes);
    if (!attributes) return;
    const groups = ensure(steps, step ? windowOf(aggregate, step) : from, () => new AggregateSet());
    entries -= groups.size;
    hasLevels ||= isLevel(aggregate);
    groups.add(renamed(aggregate, aggregate.name, attributes));
    entries += groups.size;
    if (entries > LIMITS.queryEntries)
      throw tooMuch(
        `has more than ${LIMITS.queryEntries} entries`,
        'use a shorter range, a longer step or fewer attributes',
      );
  });
  const levels = new Levels();
  if (hasLevels) {
    await reader.read(metric, detail, { from: from - LOOK_BACK_MILLIS, to: from }, (aggregate) => {
      const attributes = keep(aggregate.attributes);
      if (attributes) levels.remember(renamed(aggregate, aggregate.name, attributes));
    });
  }
  const now = Date.now();
  return [...steps]
    .sort(([a], [b]) => a - b)
    .flatMap(([start, groups]) => {
      const end = step ? start + step : to;
      // In an order that does not depend on where they are stored.
      const sorted = [...groups.entries()].sort(([a], [b]) => (a < b ? -1 : 1));
      const settled = sorted.flatMap(([, aggregate]) => levels.settle(aggregate, Math.min(end, now)) ?? []);
      return settled.map((aggregate) => ({ aggregate, start, end }));
    });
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
