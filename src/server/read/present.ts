import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Parameters } from './parameters';
import type { Entry } from './query';

/** What an answer says of each sketch. */
export interface Figures {
  quantiles: readonly number[];
  thresholds: readonly number[];
  hasExemplars: boolean;
  hasBins?: boolean;
}

/** An entry as it is answered. docs/queries.md describes each field. */
export interface Presented extends Omit<PartialAggregate, 'sketch'> {
  since: number;
  quantiles: Record<number, number | undefined>;
  below?: Record<number, number>;
  relativeAccuracy?: number;
  bins?: [value: number, count: number][];
}

export function figuresOf(parameters: Parameters): Figures {
  return {
    quantiles: parameters.quantiles(),
    thresholds: parameters.thresholds(),
    hasExemplars: parameters.flag('exemplars'),
  };
}

/** What is not known is left out. Values are in the unit that they were recorded in. */
export function present(
  { aggregate, start, end }: Entry,
  { quantiles, thresholds, hasExemplars, hasBins }: Figures,
): Presented {
  const { name, unit, kind, attributes, count, sum, min, max, last, emphasis, estimates } = aggregate;
  const sketch = aggregate.sketch?.count ? aggregate.sketch : undefined;
  return {
    ...{ name, unit, kind, attributes, start, end, count, sum, min, max, last, emphasis, estimates },
    since: aggregate.start,
    quantiles: Object.fromEntries(sketch ? quantiles.map((q) => [q, sketch.quantile(q)]) : []),
    below:
      sketch && thresholds.length > 0
        ? Object.fromEntries(thresholds.map((threshold) => [threshold, sketch.countBelow(threshold)]))
        : undefined,
    relativeAccuracy: sketch?.relativeAccuracy,
    exemplars: hasExemplars ? (aggregate.exemplars ?? []) : undefined,
    bins: hasBins ? sketch?.bins() : undefined,
  };
}
