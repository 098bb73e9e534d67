import type { CollectionResult } from '@opentelemetry/sdk-metrics';
import { isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import {
  configureDelivery,
  type DeliveryOptions,
  deliveryFields,
  startPipeline,
} from '../../config/delivery';
import { toMetricData } from '../../otel/metric-data';
import { SketchMetricReader } from '../../otel/reader';
import * as parse from '../../settings/parsers';
import { checkOptions, type Fields } from '../../settings/settings';
import { Totals } from '../../sinks/totals';
import { run, type Task, wait } from '../../util/tasks';
import { Outlet } from './outlet';
import type { Metrics } from './types';
import { View } from './view';

/** The options of `createMetrics`. With `reader`, the reader's own settings apply instead of those for delivery. */
export interface MetricsOptions extends DeliveryOptions {
  /** Report with this reader, through its sinks. */
  reader?: SketchMetricReader;
  /** Pass each value on at once, as for logs and StatsD. */
  immediate?: boolean;
  /** As a `MetricProducer`, give running totals and not deltas, as a Prometheus reader needs. */
  cumulative?: boolean;
}

const fields: Fields<MetricsOptions> = {
  ...deliveryFields,
  reader: {
    parse(value) {
      if (!(value instanceof SketchMetricReader))
        throw new Error('a SketchMetricReader; give any other reader the toolkit in metricProducers');
      return value;
    },
  },
  immediate: { parse: parse.flag },
  cumulative: { parse: parse.flag },
};

/** Metrics for code with no OTel calls. It reports every `exportIntervalMillis`. Throws if an option is invalid. */
export function createMetrics(options: MetricsOptions = {}): Metrics {
  const {
    reader,
    immediate = false,
    cumulative = false,
    ...own
  } = checkOptions('createMetrics', options, fields);
  const [needless] = reader ? Object.keys(own) : [];
  if (needless) throw new TypeError(`createMetrics: give ${needless} to the reader`);
  const delivery = reader?.exporter.delivery ?? configureDelivery('createMetrics', own);
  const pipeline = reader?.exporter.pipeline ?? startPipeline(delivery);
  const outlet = new Outlet(pipeline, delivery, immediate);
  const { publisher } = outlet;
  const isAlone = !reader && delivery.sinks.length > 0;
  const totals = cumulative
    ? new Totals({ keepsSketches: true, running: ['sum'], isContiguous: true })
    : undefined;

  const collect = (): Promise<CollectionResult> => run(produce());

  function* produce(): Task<CollectionResult> {
    if (isAlone) throw new Error('otel-sketch: to be a MetricProducer, the toolkit needs `sinks: []`');
    const window = yield* wait(publisher.take());
    const metrics = toMetricData(totals ? accumulate(totals, window) : window, cumulative);
    // A reader takes the resource from its MeterProvider.
    const resourceMetrics = {
      resource: { attributes: {} },
      scopeMetrics: metrics.length > 0 ? [{ scope: { name: 'otel-sketch/toolkit' }, metrics }] : [],
    };
    return { resourceMetrics, errors: [] } as unknown as CollectionResult;
  }

  const leaveReader = reader?.addProducer({ collect, needsEventLoop: () => publisher.needsEventLoop() });
  if (isAlone) publisher.start(() => delivery.exportIntervalMillis);

  async function flush(): Promise<void> {
    if (reader) await reader.forceFlush();
    else if (isAlone) await publisher.flush();
    // Without sinks, it is only a snapshot: the data stays for the reader.
    else for (const aggregate of await publisher.take()) outlet.hold(aggregate);
  }

  async function shutdown(): Promise<void> {
    publisher.stop();
    if (isAlone) await publisher.publish().then(() => pipeline.shutdown());
    else await flush().finally(leaveReader);
  }

  const view = new View({ outlet, registry: outlet.registry, attributes: {}, rate: 1 });
  return Object.assign(view, {
    collect,
    flush,
    shutdown,
    snapshot: () => outlet.lastReport,
    stats: () => pipeline.stats(),
  });
}

function accumulate(totals: Totals, window: PartialAggregate[]): PartialAggregate[] {
  const now = Date.now();
  totals.forgetIdle(now);
  for (const aggregate of window) if (!isLevel(aggregate)) totals.with(seriesKey(aggregate), aggregate);
  return [
    ...Array.from(totals.entries(), ([, total]) => ({ ...total, end: now })),
    ...window.filter(isLevel),
  ];
}
