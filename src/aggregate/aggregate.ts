import type { Sketch } from '../sketch/sketch';
import type { Attributes } from './attributes';
import type { Exemplar } from './exemplars';
import type { Standings } from './writer';

export const KINDS = ['counter', 'histogram', 'gauge', 'updown'] as const;

/**
 * Counters and histograms hold what happened within their window. Gauges and up-down counters are
 * levels: `last` is where they stand, and the other statistics describe the values that they took.
 */
export type Kind = (typeof KINDS)[number];

/** What the series of one metric share. Only the name, unit and kind tell metrics apart. */
export interface Metric {
  /** With the sink's prefix, if it has one. */
  name: string;
  /** As it was given, such as `s` or `By`; empty if there is none. */
  unit: string;
  kind: Kind;
  description?: string;
  /** The OTel instrumentation scope. */
  scope?: { name: string; version?: string; schemaUrl?: string };
  /** @internal The buckets that a histogram's author advised or chose, for a backend that needs some. */
  boundaries?: readonly number[];
}

/** The most boundaries that a metric keeps. */
export const MAX_BOUNDARIES = 256;

/** The finite ones, ascending and each once. Undefined if they are no list of numbers, or too many. */
export function cleanBoundaries(given: unknown): number[] | undefined {
  if (!Array.isArray(given) || given.length > MAX_BOUNDARIES) return undefined;
  if (!given.every((bound) => typeof bound === 'number')) return undefined;
  return [...new Set(given)].filter(Number.isFinite).sort((a, b) => a - b);
}

/** One series over one window. A statistic that its source cannot supply is undefined. */
export interface PartialAggregate extends Metric {
  /** What tells this series from the others of its metric, sorted by key. */
  attributes: Attributes;
  /** Milliseconds since the epoch. */
  start: number;
  /** Milliseconds since the epoch. */
  end: number;
  /** How many values were recorded. With weights it may have a fraction. */
  count?: number;
  sum?: number;
  sumSquares?: number;
  min?: number;
  max?: number;
  /** The earliest value. */
  first?: number;
  /** The latest value. */
  last?: number;
  /** The distribution of the values. */
  sketch?: Sketch;
  /** Of a histogram: its slowest value with a sampled trace, and then up to three others. */
  exemplars?: readonly Exemplar[];
  /** DaTtSs: whether a value was marked for emphasis. */
  emphasis?: boolean;
  /** DaTtSs: a low and a high percentile that came without a sketch. Merging can only average them. */
  estimates?: { bot: number; top: number };
  /** @internal What the values lie within, where their min or their max is not known. */
  bounds?: Bounds;
  /** @internal The explicit buckets that the sketch was estimated from. No format has them. */
  buckets?: BucketCounts;
  /** @internal For a level: its writer no longer has this series. */
  hasEnded?: boolean;
  /** @internal For a level at the server: where each of its writers stands. `settled` makes `last` of them. */
  standings?: Standings;
}

/** @internal */
export interface Bounds {
  low: number;
  high: number;
}

/** @internal Bucket i holds (boundaries[i − 1], boundaries[i]], and the last one all that is above. */
export interface BucketCounts {
  boundaries: readonly number[];
  counts: readonly number[];
}

/** The statistics of an aggregate, without its series and window. */
export type Measured = Omit<PartialAggregate, keyof Metric | 'attributes' | 'start' | 'end'>;

/** @internal What the points of one metric and window share. */
export type Heading = Metric & Pick<PartialAggregate, 'start' | 'end'>;

/** @internal Makes points that hold their statistics as bytes. It keeps neither the values nor the sketch. */
export interface PointEncoder {
  /** Of the first `count` values, which are at most `MAX_LISTED`. */
  ofValues(
    heading: Heading,
    attributes: Attributes,
    values: ArrayLike<number>,
    count: number,
  ): PartialAggregate;
  ofMeasured(heading: Heading, attributes: Attributes, measured: Measured): PartialAggregate;
}

/** Every aggregate is made here, so that all have one shape and the code that reads them stays fast. */
export function aggregateOf(
  metric: Metric,
  attributes: Attributes,
  start: number,
  end: number,
  measured: Measured,
): PartialAggregate {
  return {
    name: metric.name,
    unit: metric.unit,
    kind: metric.kind,
    description: metric.description,
    scope: metric.scope,
    boundaries: metric.boundaries,
    attributes,
    start,
    end,
    count: finite(measured.count),
    sum: finite(measured.sum),
    sumSquares: finite(measured.sumSquares),
    min: finite(measured.min),
    max: finite(measured.max),
    first: finite(measured.first),
    last: finite(measured.last),
    sketch: measured.sketch,
    exemplars: measured.exemplars,
    emphasis: measured.emphasis,
    estimates: measured.estimates,
    bounds: measured.bounds,
    buckets: measured.buckets,
    hasEnded: measured.hasEnded,
    standings: measured.standings,
  };
}

/** A copy under another name or other attributes. It shares the sketch. */
export function renamed(
  aggregate: PartialAggregate,
  name: string,
  attributes: Attributes = aggregate.attributes,
): PartialAggregate {
  const copy = aggregateOf(aggregate, attributes, aggregate.start, aggregate.end, aggregate);
  copy.name = name;
  return copy;
}

/** The statistics of one value. */
export function oneValue(value: number): Measured {
  return {
    count: 1,
    sum: value,
    sumSquares: value * value,
    min: value,
    max: value,
    first: value,
    last: value,
  };
}

/** The statistics that a sketch knows exactly. */
export function sketched(sketch: Sketch): Measured {
  return { count: sketch.count, sum: sketch.sum, min: sketch.min, max: sketch.max, sketch };
}

export function isLevel({ kind }: Metric): boolean {
  return kind === 'gauge' || kind === 'updown';
}

/** Equal for two aggregates exactly when they are of one series. */
export function seriesKey(series: Metric & { attributes: Attributes }): string {
  return metricKey(series) + JSON.stringify(series.attributes);
}

/** How a series key starts. The JSON of the attributes follows. */
export function metricKey({ name, unit, kind }: Metric): string {
  return `${kind} ${name.length} ${unit.length} ${name}${unit}`;
}

export function isSameMetric(a: Metric, b: Metric): boolean {
  return a.name === b.name && a.unit === b.unit && a.kind === b.kind;
}

/** Equal for two aggregates of one writer exactly when one follows the other. Two meters may write one series. */
export function streamKey(series: Metric & { attributes: Attributes }): string {
  const { name = '', version = '' } = series.scope ?? {};
  return `${name.length} ${version.length} ${name}${version}${seriesKey(series)}`;
}

/** Says that a level's series has ended, and nothing else. */
export function endMarker(metric: Metric, attributes: Attributes, time: number): PartialAggregate {
  return aggregateOf(metric, attributes, time, time, { hasEnded: true });
}

export function isEndMarker(measured: Measured): boolean {
  return measured.hasEnded === true && measured.last === undefined;
}

export function finite(value: number | undefined): number | undefined {
  return Number.isFinite(value) ? value : undefined;
}
