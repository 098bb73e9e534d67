import { finite, isLevel, type PartialAggregate } from './aggregate';

/** An aggregate with what is derived from it. */
export interface Summary extends PartialAggregate {
  mean?: number;
  /** A second: of the sum for a counter, and of the count for a histogram. */
  rate?: number;
  /** By label, such as `p50` and `p999`. Empty without a sketch. */
  quantiles: Record<string, number>;
}

/**
 * What to publish for one series, by the suffix to its name; `''` is the name alone. A number is
 * published as a gauge, and `{ increment }` as something that the backend may add up.
 */
export type Published = Record<string, number | { increment: number | undefined } | undefined>;

/** A preset, or your own function that picks, renames and scales. */
export type Statistics = keyof typeof PRESETS | ((summary: Summary) => Published);

/** What the sinks that publish statistics take. */
export interface StatisticsOptions {
  /** Between 0 and 1. The default is 0.5, 0.95 and 0.99. */
  quantiles?: readonly number[];
  /** The default, `standard`, is a counter's sum, a level's last value, and `all` for a histogram. */
  statistics?: Statistics;
}

export const DEFAULT_QUANTILES: readonly number[] = [0.5, 0.95, 0.99];

function all(summary: Summary): Published {
  const { count, sum, min, max, mean, rate, last, quantiles } = summary;
  const totals = isLevel(summary)
    ? { count, sum, last }
    : { count: { increment: count }, sum: { increment: sum } };
  return { ...totals, min, max, mean, rate, ...quantiles };
}

export const PRESETS = {
  all,
  standard: (summary: Summary): Published => {
    if (summary.kind === 'histogram') return all(summary);
    return { '': isLevel(summary) ? summary.last : { increment: summary.sum } };
  },
  summary: ({ kind, sum, mean, last }: Summary): Published => ({
    '': kind === 'gauge' ? (mean ?? last) : kind === 'updown' ? last : { increment: sum },
  }),
  average: (summary: Summary): Published => ({
    '': summary.mean ?? (isLevel(summary) ? summary.last : undefined),
  }),
};

/** `p50` for 0.5, `p999` for 0.999 and `p05` for 0.05. */
function quantileLabel(q: number): string {
  return q === 1 ? 'p100' : `p${q.toFixed(10).slice(2).replace(/0+$/, '').padEnd(2, '0')}`;
}

function summarise(aggregate: PartialAggregate, quantiles: readonly number[]): Summary {
  const { kind, count = NaN, sum = NaN, start, end, sketch } = aggregate;
  return {
    ...aggregate,
    mean: finite(sum / count),
    rate: isLevel(aggregate)
      ? undefined
      : finite(((kind === 'counter' ? sum : count) * 1000) / (end - start)),
    quantiles: Object.fromEntries(
      sketch?.count ? quantiles.map((q) => [quantileLabel(q), sketch.quantile(q)]) : [],
    ),
  };
}

/** @internal */
export interface Figure {
  suffix: string;
  value: number;
  isIncrement: boolean;
}

/** @internal The finite numbers to publish for an aggregate. Throws what the user's function throws. */
export function figuresOf(aggregate: PartialAggregate, options: StatisticsOptions): Figure[] {
  const { statistics = 'standard', quantiles = DEFAULT_QUANTILES } = options;
  const publish = typeof statistics === 'function' ? statistics : PRESETS[statistics];
  const figures: Figure[] = [];
  for (const [suffix, figure] of Object.entries(publish(summarise(aggregate, quantiles)) ?? {})) {
    const isIncrement = typeof figure === 'object';
    const value = finite(isIncrement ? figure?.increment : figure);
    if (value !== undefined) figures.push({ suffix, value, isIncrement });
  }
  return figures;
}
