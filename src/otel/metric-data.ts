// Aggregates in the SDK's own shape, so that `collect()` gives what any other reader's would.
import type { Attributes, HrTime } from '@opentelemetry/api';
import { AggregationTemporality, DataPointType, type MetricData } from '@opentelemetry/sdk-metrics';
import { isLevel, type Kind, type PartialAggregate } from '../aggregate/aggregate';
import type { RawAttributes } from '../aggregate/attributes';
import type { SeriesTable } from '../aggregate/series-table';
import type { ExponentialHistogram } from '../sketch/exponential';

export const toMillis = ([seconds, nanos]: HrTime): number => seconds * 1000 + Math.round(nanos / 1e6);
const toHrTime = (millis: number): HrTime => [Math.floor(millis / 1000), (millis % 1000) * 1e6];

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

  get value(): number | ExponentialHistogram | undefined {
    const { aggregate } = this;
    if (aggregate.kind === 'histogram') return aggregate.sketch?.toExponentialHistogram();
    return isLevel(aggregate) ? aggregate.last : aggregate.sum;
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

/** Ends the table's window. Undefined if it has nothing to report. */
export function collectTable(
  table: SeriesTable,
  descriptor: MetricData['descriptor'],
  end: number,
): MetricData | undefined {
  const dataPoints: AggregatePoint[] = [];
  table.collect(end, (aggregate: PartialAggregate, attributes: RawAttributes) => {
    dataPoints.push(new AggregatePoint(aggregate, attributes as Attributes));
  });
  if (dataPoints.length === 0) return undefined;
  const data = {
    descriptor,
    aggregationTemporality: AggregationTemporality.DELTA,
    ...SHAPES[table.metric.kind],
    dataPoints,
  };
  return data as unknown as MetricData;
}
