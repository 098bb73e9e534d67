import type { Meter } from '@opentelemetry/api';
import { AggregationTemporality, type MetricProducer } from '@opentelemetry/sdk-metrics';
import { toHrTime, type Unread } from '../metric-data';
import { stockAggregation } from './aggregations';
import { readStorages } from './collect';
import { install } from './install';
import type { Collector, ProviderState, View } from './internals';
import { observe } from './observe';

/**
 * Builds a second provider from the classes of this collector's own, whichever copy of the SDK that is. It installs
 * the adapter there, records through the API, and checks what each of two readers would get. Throws an error
 * that says what differs if this SDK does not work as we know it to.
 */
export function proveAdapter(producer: MetricProducer): void {
  const { _sharedState: real } = producer as unknown as Collector;
  const provider: ProviderState = Reflect.construct(real.constructor, [real.resource]);
  const [ours, other] = (['Default', 'Sum'] as const).map((name): Collector => {
    const reader = {
      selectAggregation: () => stockAggregation(name),
      selectAggregationTemporality: () => AggregationTemporality.DELTA,
    };
    return Reflect.construct(producer.constructor, [provider, reader]);
  });
  provider.metricCollectors.push(ours, other);
  provider.viewRegistry.findViews = viewsOf(provider);
  install(ours, { sketchOptions: {}, exemplars: { isOn: false }, encoder: () => undefined, reject() {} });

  const state = provider.getMeterSharedState({ name: 'probe' });
  const meter = state.meter as unknown as Meter;
  for (const name of ['plain', 'viewed', 'summed']) {
    const histogram = meter.createHistogram(name);
    histogram.record(2, { a: 1, b: 2 });
    histogram.record(3, { b: 2, a: 1 });
    histogram.record(4, { a: '1' });
  }
  meter.createCounter('counted').add(7);
  meter.createObservableCounter('observed').addCallback((result) => result.observe(8));
  for (const collector of [ours, other])
    for (const observing of observe(collector, state, toHrTime(Date.now()), 1)) observing.catch(() => {});

  const found = [ours, other].map(describeCollection).join(' / ');
  const expected =
    'counted:7* observed:8* plain:5*,4* renamed:5*,4* summed:5,4 / counted:7 observed:8 plain:5,4 renamed:5,4 summed:5,4';
  if (found !== expected) throw new Error(`a trial recorded "${found}"`);
}

/** One View that renames, and one that names an aggregation. */
function viewsOf(provider: ProviderState): ProviderState['viewRegistry']['findViews'] {
  const [[, chosen], [, sum]] = provider.selectAggregations('HISTOGRAM');
  // SDK 1 hands back what our readers gave it, and not an aggregation of its own.
  const byDefault = 'type' in chosen ? { ...chosen, _resolve: true } : chosen;
  const attributesProcessor: View['attributesProcessor'] = { process: (attributes) => attributes };
  const views: Record<string, View & { name?: string }> = {
    viewed: { name: 'renamed', attributesProcessor, aggregation: byDefault },
    summed: { attributesProcessor, aggregation: sum },
  };
  return ({ name }) => (name in views ? [views[name]] : []);
}

/** A star marks a point of ours. */
function describeCollection(collector: Collector): string {
  const [{ metrics }] = readStorages(collector, toHrTime(Date.now()));
  const described = metrics.map((data: Unread) => {
    const sums = data.unread
      ? Array.from(data.unread, ({ aggregate }) => `${aggregate.sum}*`)
      : data.dataPoints.map(({ value }) => (typeof value === 'number' ? value : value.sum));
    return `${data.descriptor.name}:${sums}`;
  });
  return described.sort().join(' ');
}
