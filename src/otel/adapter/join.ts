import type { MetricProducer } from '@opentelemetry/sdk-metrics';
import type { Collector } from './internals';

/**
 * Adds a collector for `reader` to a provider that is built already, as its constructor would have.
 * `sample` is a provider that has a collector, whose class the SDK does not export.
 */
export function joinProvider(provider: unknown, reader: object, sample: unknown): MetricProducer {
  const collectors = (provider as Partial<Collector>)._sharedState?.metricCollectors;
  const model = collectors?.[0] ?? (sample as Partial<Collector>)._sharedState?.metricCollectors?.[0];
  if (!collectors || !model) throw new Error('it is not of an SDK that we know');
  const collector = Reflect.construct(model.constructor, [(provider as Collector)._sharedState, reader]);
  collectors.push(collector);
  return collector;
}
