// Aggregates in the SDK's own shape, so that `collect()` gives what any other reader's would.

import { type Attributes, type HrTime, ValueType } from '@opentelemetry/api';
import {
  AggregationTemporality,
  DataPointType,
  type Histogram,
  type MetricData,
  type ScopeMetrics,
} from '@opentelemetry/sdk-metrics';
import {
  isEndMarker,
  isLevel,
  type Kind,
  type PartialAggregate,
  type PointEncoder,
} from '../aggregate/aggregate';
import type { Table, Taken } from '../recording/series-table';
import type { ExponentialHistogram } from '../sketch/exponential';
import { groupBy } from '../util/maps';
import { Slices } from '../util/slices';
import type { Task } from '../util/tasks';

export const toMillis = ([seconds, nanos]: HrTime): number => seconds * 1000 + Math.round(nanos / 1e6);
export const toHrTime = (millis: number): HrTime => [Math.floor(millis / 1000), (millis % 1000) * 1e6];

/** Our exporter takes the aggregate whole. The standard fields are worked out only for those who ask. */
export class AggregatePoint {
  constructor(
    readonly aggregate: PartialAggregate,
    readonly attributes: Attributes,
  ) {}

  get startTime(): HrTime {
    return toHrTime(this.aggregate.start);
  }

  get endTime(): HrTime {
    return toHrTime(this.aggregate.end);
  }

  get value(): number | ExponentialHistogram | Histogram | undefined {
    const { kind, sketch, count = 0, sum, min, max, last } = this.aggregate;
    if (kind !== 'histogram') return isLevel(this.aggregate) ? last : sum;
    return (
      sketch?.toExponentialHistogram() ?? {
        count,
        sum,
        min,
        max,
        buckets: { boundaries: [], counts: [count] },
      }
    );
  }
}

const SHAPES: Record<Kind, object> = {
  counter: { dataPointType: DataPointType.SUM, isMonotonic: true },
  updown: {
    dataPointType: DataPointType.SUM,
    isMonotonic: false,
    aggregationTemporality: AggregationTemporality.CUMULATIVE,
  },
  gauge: { dataPointType: DataPointType.GAUGE },
  histogram: { dataPointType: DataPointType.EXPONENTIAL_HISTOGRAM },
};

const TYPES: Record<Kind, string> = {
  counter: 'COUNTER',
  updown: 'UP_DOWN_COUNTER',
  gauge: 'GAUGE',
  histogram: 'HISTOGRAM',
};

export function toMetricData(aggregates: readonly PartialAggregate[], isCumulative: boolean): MetricData[] {
  const metrics = groupBy(aggregates, ({ name, unit, kind, sketch }) =>
    JSON.stringify([name, unit, kind, !sketch]),
  );
  return Array.from(metrics.values(), (series) => {
    const [{ name, unit, kind, description = '', sketch }] = series;
    return {
      descriptor: { name, unit, description, type: TYPES[kind], valueType: ValueType.DOUBLE },
      aggregationTemporality: AggregationTemporality[isCumulative ? 'CUMULATIVE' : 'DELTA'],
      ...SHAPES[kind],
      ...(kind === 'histogram' && !sketch && { dataPointType: DataPointType.HISTOGRAM }),
      dataPoints: series.map(
        (aggregate) => new AggregatePoint(aggregate, aggregate.attributes as Attributes),
      ),
    } as unknown as MetricData;
  });
}

/** A metric whose points are still in its table. The SDK collects in one go, which would stall the host. */
export type Unread = MetricData & {
  unread?: Iterable<Taken>;
  /** The markers of series that have ended, for which the SDK has no kind of point. */
  ends?: PartialAggregate[];
};

export function unreadMetric(
  table: Table,
  descriptor: MetricData['descriptor'],
  end: number,
  encoder: PointEncoder | undefined,
): Unread {
  const shape = { aggregationTemporality: AggregationTemporality.DELTA, ...SHAPES[table.metric.kind] };
  return {
    descriptor,
    ...shape,
    dataPoints: [],
    ends: [],
    unread: table.collect(end, encoder),
  } as unknown as Unread;
}

/** Reads the points of unread metrics in slices, and leaves out what then has none. */
export function* readMetrics(scopes: readonly ScopeMetrics[]): Task<ScopeMetrics[]> {
  const slices = new Slices();
  for (const data of scopes.flatMap(({ metrics }): Unread[] => metrics)) {
    for (const taken of data.unread ?? []) {
      if (isEndMarker(taken.aggregate)) data.ends?.push(taken.aggregate);
      else
        (data.dataPoints as unknown[]).push(
          new AggregatePoint(taken.aggregate, taken.attributes as Attributes),
        );
      if (slices.isOver()) yield* slices.pause();
    }
    delete data.unread;
  }
  return scopes
    .map(({ scope, metrics }) => ({
      scope,
      metrics: metrics.filter(({ dataPoints, ends = [] }: Unread) => dataPoints.length + ends.length > 0),
    }))
    .filter(({ metrics }) => metrics.length > 0);
}
