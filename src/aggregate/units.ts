import { aggregateOf, type PartialAggregate } from './aggregate';
import { keptExemplars } from './exemplars';

const MILLIS_PER_UNIT = new Map(
  Object.entries({
    'ns nanosecond nanoseconds': 1e-6,
    'us µs μs microsecond microseconds': 1e-3,
    'ms millisecond milliseconds': 1,
    's sec second seconds': 1e3,
    'min minute minutes': 60e3,
    'h hour hours': 3600e3,
    'd day days': 86400e3,
  }).flatMap(([names, millis]) => names.split(' ').map((name) => [name, millis] as const)),
);

/** The milliseconds in a unit of time; undefined for any other unit. */
export function millisPer(unit: string): number | undefined {
  return MILLIS_PER_UNIT.get(unit);
}

/** The aggregate with every value multiplied. Only for merging across units, as it costs accuracy. */
export function multiplied(aggregate: PartialAggregate, factor: number): PartialAggregate {
  if (factor === 1) return aggregate;
  const { count, sum = NaN, sumSquares = NaN, min = NaN, max = NaN, first = NaN, last = NaN } = aggregate;
  const exemplars = (aggregate.exemplars ?? []).map((each) => ({ ...each, value: each.value * factor }));
  return aggregateOf(aggregate, aggregate.attributes, aggregate.start, aggregate.end, {
    count,
    sum: sum * factor,
    sumSquares: sumSquares * factor * factor,
    min: min * factor,
    max: max * factor,
    first: first * factor,
    last: last * factor,
    sketch: aggregate.sketch?.times(factor),
    exemplars: keptExemplars(exemplars.filter(({ value }) => Number.isFinite(value))),
    emphasis: aggregate.emphasis,
    hasEnded: aggregate.hasEnded,
  });
}
