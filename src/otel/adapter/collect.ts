import type { CollectionResult, MetricProducer, ScopeMetrics } from '@opentelemetry/sdk-metrics';
import { allSettled, type Task } from '../../util/tasks';
import { toHrTime } from '../metric-data';
import type { Collector, HrTime, MeterState } from './internals';
import { mayObserveLater, observe } from './observe';

function metersOf(collector: Collector): MeterState[] {
  return [...collector._sharedState.meterSharedStates.values()];
}

/** What the SDK's collector does, as a task. */
export function* collect(producer: MetricProducer, timeoutMillis: number): Task<CollectionResult> {
  const collector = producer as unknown as Collector;
  const time = toHrTime(Date.now());
  const outcomes = yield* allSettled(
    metersOf(collector).flatMap((meter) => observe(collector, meter, time, timeoutMillis)),
  );
  return {
    resourceMetrics: {
      resource: collector._sharedState.resource,
      scopeMetrics: readStorages(collector, time),
    },
    errors: outcomes.flatMap((outcome) => (outcome.isOk ? [] : [outcome.error])),
  };
}

export function readStorages(collector: Collector, time: HrTime): ScopeMetrics[] {
  return metersOf(collector).map((meter) => ({
    scope: meter._instrumentationScope,
    metrics: meter.metricStorageRegistry
      .getStorages(collector)
      .flatMap((storage) => storage.collect(collector, time) ?? []),
  }));
}

export function hasInstruments(producer: MetricProducer): boolean {
  const collector = producer as unknown as Collector;
  return metersOf(collector).some((meter) => meter.metricStorageRegistry.getStorages(collector).length > 0);
}

/** Whether collecting may have to wait for a callback. */
export function mayCollectLater(producer: MetricProducer): boolean {
  return metersOf(producer as unknown as Collector).some(mayObserveLater);
}
