import * as sdk from '@opentelemetry/sdk-metrics';
import { DDSketchAggregation } from '../aggregation';
import type { Unread } from '../metric-data';
import { stockAggregation, viewOf } from './aggregations';
import { install } from './install';
import type { Collector, MeterState, Storage } from './internals';

type Registered = MeterState & { metricStorageRegistry: { getStorages(collector: Collector): Storage[] } };

class ProbeReader extends sdk.MetricReader {
  collector: Collector | undefined;

  override setMetricProducer(producer: sdk.MetricProducer): void {
    this.collector = producer as unknown as Collector;
  }

  protected async onShutdown(): Promise<void> {}
  protected async onForceFlush(): Promise<void> {}
}

/**
 * Installs the adapter in a provider of its own, records through the API, and checks what each of two
 * readers would get. Throws an error that says what differs if this SDK does not work as we know it to.
 */
export function proveAdapter(): void {
  const [ours, other] = [new ProbeReader(), new ProbeReader()];
  const views = [
    { instrumentName: 'viewed', name: 'renamed' },
    { instrumentName: 'summed', aggregation: stockAggregation('Sum') },
  ].map(viewOf);
  const provider = new sdk.MeterProvider({ views, readers: [ours, other] });
  install(ours.collector, new DDSketchAggregation(), () => {});

  const meter = provider.getMeter('probe');
  for (const name of ['plain', 'viewed', 'summed']) {
    const histogram = meter.createHistogram(name);
    histogram.record(2, { a: 1, b: 2 });
    histogram.record(3, { b: 2, a: 1 });
    histogram.record(4, { a: '1' });
  }
  meter.createCounter('counted').add(7);

  const found = [ours, other].map(({ collector }) => describeCollection(collector as Collector)).join(' / ');
  const expected =
    'counted:7* plain:5*,4* renamed:5*,4* summed:5,4 / counted:7 plain:5,4 renamed:5,4 summed:5,4';
  if (found !== expected) throw new Error(`a trial recorded "${found}"`);
}

/** Collects without the callbacks, which would make it asynchronous. A star marks a point of ours. */
function describeCollection(collector: Collector): string {
  const [meter] = collector._sharedState.meterSharedStates.values() as Iterable<Registered>;
  const metrics = meter.metricStorageRegistry.getStorages(collector).map((storage) => {
    const data: Unread | undefined = storage.collect(collector, [Math.ceil(Date.now() / 1000), 0]);
    const sums = data?.unread
      ? Array.from(data.unread, ([{ sum }]) => `${sum}*`)
      : data?.dataPoints.map(({ value }) => (typeof value === 'number' ? value : value.sum));
    return `${data?.descriptor.name}:${sums}`;
  });
  return metrics.sort().join(' ');
}
