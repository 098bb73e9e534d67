import type { MetricAdvice } from '@opentelemetry/api';
import {
  AggregationTemporality,
  type DataPoint,
  DataPointType,
  type MetricData,
  type ResourceMetrics,
} from '@opentelemetry/sdk-metrics';
import {
  aggregateOf,
  cleanBoundaries,
  isLevel,
  type Kind,
  MAX_BOUNDARIES,
  type Metric,
  oneValue,
  type PartialAggregate,
  streamKey,
} from '../aggregate/aggregate';
import { cleanAttributes } from '../aggregate/attributes';
import { combine } from '../aggregate/merge';
import { checkedValue, measurePoint, type PointValue } from '../aggregate/points';
import { warn } from '../delivery/log';
import type { SketchOptions } from '../sketch/sketch';
import { groupBy } from '../util/maps';
import { Slices } from '../util/slices';
import type { Task } from '../util/tasks';
import { messageOf } from '../util/text';
import { AggregatePoint, toMillis, type Unread } from './metric-data';
import { Streams } from './streams';

const MAX_WARNINGS = 256;
/** The histograms whose boundaries were left out. */
const warnedOf = new Set<string>();

/** Turns what a reader collects into aggregates: deltas for counters and histograms, and levels. */
export class Converter {
  private readonly streams = new Streams();

  constructor(
    private readonly options: SketchOptions,
    private readonly reject: (metric: string, cause: string) => void,
  ) {}

  /** A point that makes no sense is rejected, and costs no other. */
  *convert({ scopeMetrics }: ResourceMetrics): Task<PartialAggregate[]> {
    const aggregates: PartialAggregate[] = [];
    const slices = new Slices();
    for (const { scope, metrics } of scopeMetrics) {
      for (const data of metrics) {
        const metric = metricOf(data.descriptor, kindOf(data), scope);
        // A View's buckets replace the advised ones.
        if (data.dataPointType === DataPointType.HISTOGRAM)
          metric.boundaries = boundariesOf(metric.name, data.dataPoints[0]?.value?.buckets?.boundaries);
        const needsNoChange = isLevel(metric) || data.aggregationTemporality === AggregationTemporality.DELTA;
        for (let at = 0; at < data.dataPoints.length; at++) {
          const point: DataPoint<PointValue> = data.dataPoints[at];
          if (point instanceof AggregatePoint && needsNoChange) {
            aggregates.push(point.aggregate);
            continue;
          }
          try {
            const aggregate = this.convertPoint(metric, data, point);
            if (aggregate) aggregates.push(aggregate);
          } catch (error) {
            this.reject(metric.name, messageOf(error));
          }
          if (slices.isOver()) yield* slices.pause();
        }
      }
    }
    const ends = scopeMetrics.flatMap(({ metrics }) => metrics.flatMap((data: Unread) => data.ends ?? []));
    return withOneLevelAStream(aggregates.concat(ends), scopeMetrics);
  }

  private convertPoint(
    metric: Metric,
    data: MetricData,
    point: DataPoint<PointValue>,
  ): PartialAggregate | undefined {
    const isCumulative = data.aggregationTemporality === AggregationTemporality.CUMULATIVE;
    const attributes = cleanAttributes(point.attributes ?? {});
    const end = toMillis(point.endTime);
    const start = Math.min(toMillis(point.startTime), end);
    const value = checkedValue(point.value);
    const stream = (): string => streamKey({ ...metric, attributes });
    if (isLevel(metric)) {
      const isChange = metric.kind === 'updown' && !isCumulative;
      const last = isChange ? this.streams.level(stream(), Number(value), end) : Number(value);
      // The start of a cumulative level is that of its first value, long before this window.
      return aggregateOf(
        metric,
        attributes,
        isChange ? start : end,
        end,
        isObserved(data) ? oneValue(last) : { last },
      );
    }
    const reading = isCumulative
      ? this.streams.increase(stream(), { start, end, value })
      : { start, end, value };
    if (!reading) return undefined;
    const measured = measurePoint(metric, reading.value, this.options);
    if (typeof reading.value === 'object' && 'buckets' in reading.value) {
      const { boundaries, counts } = reading.value.buckets;
      measured.buckets = { boundaries, counts: [...counts] };
    }
    return measured.count === 0
      ? undefined
      : aggregateOf(metric, attributes, reading.start ?? end, reading.end, measured);
  }
}

/** Two instruments of one meter can have one name, as can a meter in each of two providers. Their levels combine. */
function withOneLevelAStream(
  aggregates: PartialAggregate[],
  scopes: ResourceMetrics['scopeMetrics'],
): PartialAggregate[] {
  const names = scopes.flatMap(({ scope, metrics }) =>
    metrics.map(({ descriptor }) => `${scope.name} ${descriptor.name}`),
  );
  if (new Set(names).size === names.length) return aggregates;
  const levels = Array.from(groupBy(aggregates.filter(isLevel), streamKey).values(), combine);
  return [...aggregates.filter((aggregate) => !isLevel(aggregate)), ...levels];
}

export function metricOf(descriptor: MetricData['descriptor'], kind: Kind, scope: Metric['scope']): Metric {
  const { name, unit, description } = descriptor;
  const { advice } = descriptor as { advice?: MetricAdvice };
  const ofScope = scope && {
    name: String(scope.name),
    version: scope.version && String(scope.version),
    ...(scope.schemaUrl && { schemaUrl: String(scope.schemaUrl) }),
  };
  return {
    name: String(name) || 'unnamed',
    unit: String(unit ?? ''),
    kind,
    description: String(description ?? '') || undefined,
    scope: ofScope,
    boundaries:
      kind === 'histogram' ? boundariesOf(String(name), advice?.explicitBucketBoundaries) : undefined,
  };
}

function boundariesOf(name: string, given: unknown): number[] | undefined {
  const boundaries = cleanBoundaries(given);
  if (given && !boundaries && !warnedOf.has(name) && warnedOf.size < MAX_WARNINGS) {
    warnedOf.add(name);
    warn(
      `${name}: its boundaries are no list of at most ${MAX_BOUNDARIES} numbers, so classic Prometheus buckets get others`,
    );
  }
  return boundaries;
}

function kindOf(data: MetricData): Kind {
  if (data.dataPointType === DataPointType.SUM) return data.isMonotonic ? 'counter' : 'updown';
  return data.dataPointType === DataPointType.GAUGE ? 'gauge' : 'histogram';
}

/** A level that a callback gave is one sample. Of any other, the SDK tells only where it ended. */
function isObserved({ descriptor }: MetricData): boolean {
  return 'type' in descriptor && String(descriptor.type).startsWith('OBSERVABLE');
}
