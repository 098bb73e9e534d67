import {
  AggregationTemporality,
  type DataPoint,
  DataPointType,
  type MetricData,
  type ResourceMetrics,
} from '@opentelemetry/sdk-metrics';
import {
  aggregateOf,
  isLevel,
  type Kind,
  type Metric,
  oneValue,
  type PartialAggregate,
} from '../aggregate/aggregate';
import { cleanAttributes } from '../aggregate/attributes';
import { Deltas } from '../aggregate/deltas';
import { measurePoint, type PointValue } from '../aggregate/points';
import type { SketchOptions } from '../sketch/sketch';
import { inSlices } from '../util/slices';
import type { Task } from '../util/tasks';
import { messageOf } from '../util/text';
import { AggregatePoint, toMillis } from './metric-data';

/** Turns what a reader collects into aggregates: deltas for counters and histograms, and levels. */
export class Converter {
  private readonly deltas = new Deltas();

  constructor(
    private readonly options: SketchOptions,
    private readonly reject: (metric: string, cause: string) => void,
  ) {}

  /** A point that makes no sense is rejected, and costs no other. */
  *convert({ scopeMetrics }: ResourceMetrics): Task<PartialAggregate[]> {
    const aggregates: PartialAggregate[] = [];
    yield inSlices(pointsOf(scopeMetrics), ([metric, data, point]) => {
      try {
        const isOurDelta =
          point instanceof AggregatePoint &&
          (isLevel(metric) || data.aggregationTemporality === AggregationTemporality.DELTA);
        const aggregate = isOurDelta ? point.aggregate : this.convertPoint(metric, data, point);
        if (aggregate) aggregates.push(aggregate);
      } catch (error) {
        this.reject(metric.name, messageOf(error));
      }
    });
    return aggregates;
  }

  private convertPoint(
    metric: Metric,
    data: MetricData,
    point: DataPoint<PointValue>,
  ): PartialAggregate | undefined {
    const isCumulative = data.aggregationTemporality === AggregationTemporality.CUMULATIVE;
    let measured = measurePoint(metric, point.value, this.options, isCumulative);
    if (measured.last !== undefined && isObserved(data)) measured = oneValue(measured.last);
    const end = toMillis(point.endTime);
    const start = Math.min(toMillis(point.startTime), end);
    const aggregate = aggregateOf(metric, cleanAttributes(point.attributes ?? {}), start, end, measured);
    return this.deltas.normalise(aggregate, isCumulative);
  }
}

function* pointsOf(
  scopes: ResourceMetrics['scopeMetrics'],
): Generator<[Metric, MetricData, DataPoint<PointValue>]> {
  for (const { scope, metrics } of scopes) {
    for (const data of metrics) {
      const metric = metricOf(data.descriptor, kindOf(data), scope);
      for (const point of data.dataPoints) yield [metric, data, point];
    }
  }
}

export function metricOf(descriptor: MetricData['descriptor'], kind: Kind, scope: Metric['scope']): Metric {
  const { name, unit, description } = descriptor;
  const ofScope = scope && { name: String(scope.name), version: scope.version && String(scope.version) };
  return {
    name: String(name) || 'unnamed',
    unit: String(unit ?? ''),
    kind,
    description: String(description ?? '') || undefined,
    scope: ofScope,
  };
}

function kindOf(data: MetricData): Kind {
  if (data.dataPointType === DataPointType.SUM) return data.isMonotonic ? 'counter' : 'updown';
  return data.dataPointType === DataPointType.GAUGE ? 'gauge' : 'histogram';
}

/** A level that a callback gave is one sample. Of any other, the SDK tells only where it ended. */
function isObserved({ descriptor }: MetricData): boolean {
  return 'type' in descriptor && String(descriptor.type).startsWith('OBSERVABLE');
}
