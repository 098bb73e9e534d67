// Five simulated hosts of one shop. They record through the OTel API; only their traffic is made up.
import * as resources from '@opentelemetry/resources';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { aggregateOf, type Metric, oneValue, type PartialAggregate, sketched } from '../aggregate/aggregate';
import { statsumSink } from '../config/sinks';
import { SketchMetricReader } from '../otel/reader';
import { HOUR, MINUTE } from '../server/windows';
import { sketchOfValues } from '../sketch/of-values';

export const DURATION: Metric = { name: 'http.server.request.duration', unit: 's', kind: 'histogram' };
const ORDERS: Metric = { name: 'shop.orders', unit: '{order}', kind: 'counter' };
const MEMORY: Metric = { name: 'process.memory.usage', unit: 'By', kind: 'gauge' };

export const SLOW_HOST = 'web-4';
export const HOSTS = ['web-1', 'web-2', 'web-3', SLOW_HOST, 'web-5'];
const ROUTE_SECONDS = { '/': 0.012, '/search': 0.045, '/checkout': 0.08 };
const SLOW_FOR_MILLIS = 25 * MINUTE;
const TICK_MILLIS = 100;

const spread = (sigma: number): number =>
  Math.exp(sigma * Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random()));
/** Busiest in the afternoon. */
const busyness = (time: number): number =>
  1 + 0.4 * Math.sin(((time % (24 * HOUR)) / (24 * HOUR) - 0.35) * 2 * Math.PI);

function latency(host: string, usual: number, time: number): number {
  const isSlow = host === SLOW_HOST && time > Date.now() - SLOW_FOR_MILLIS;
  return usual * busyness(time) * spread(0.45) * (isSlow ? 8 : 1);
}

const memory = (time: number): number => 180e6 * busyness(time) * spread(0.03);

/** A week of the past, finer towards the present, so that the charts have something to show. */
function history(host: string): PartialAggregate[] {
  const now = Date.now();
  const aggregates: PartialAggregate[] = [];
  for (let start = Math.floor(now / HOUR) * HOUR - 8 * 23 * HOUR, end = start; end < now; start = end) {
    end = Math.min(
      now,
      start + (start < now - 26 * HOUR ? HOUR : start < now - 2 * HOUR ? 5 * MINUTE : MINUTE),
    );
    for (const [route, usual] of Object.entries(ROUTE_SECONDS)) {
      const sketch = sketchOfValues(
        Array.from({ length: Math.ceil(600 * Math.min(1, (end - start) / MINUTE)) }, () =>
          latency(host, usual, end),
        ),
      );
      aggregates.push(aggregateOf(DURATION, { 'http.route': route }, start, end, sketched(sketch)));
    }
    aggregates.push(
      aggregateOf(ORDERS, {}, start, end, {
        sum: Math.round(((end - start) / 1000) * busyness(end) * spread(0.1)),
      }),
    );
    aggregates.push(aggregateOf(MEMORY, {}, start, end, oneValue(memory(end))));
  }
  return aggregates;
}

/** Resolves once the host's history is delivered, with a function that stops it. */
export async function startHost(host: string, endpoint: string): Promise<() => Promise<void>> {
  const attributes = { 'host.name': host, 'service.name': 'shop' };
  const ResourceOfSdk1 = Reflect.get(resources, 'Resource');
  const resource = ResourceOfSdk1
    ? new ResourceOfSdk1(attributes)
    : resources.resourceFromAttributes(attributes);
  const reader = new SketchMetricReader({
    sinks: [statsumSink({ endpoint, project: 'default' })],
    exportIntervalMillis: 1000,
    prefix: '',
  });
  const meter = new MeterProvider({ resource, readers: [reader] }).getMeter('demo');
  reader.exporter.pipeline.push(history(host), { resource: attributes });
  await reader.forceFlush({ timeoutMillis: 30_000 });

  const duration = meter.createHistogram(DURATION.name, DURATION);
  const queries = meter.createHistogram('db.client.operation.duration', { unit: 's' });
  const sizes = meter.createHistogram('http.server.response.body.size', { unit: 'By' });
  const orders = meter.createCounter(ORDERS.name, ORDERS);
  const sent = meter.createCounter('network.io', { unit: 'By' });
  meter
    .createObservableGauge(MEMORY.name, MEMORY)
    .addCallback((result) => result.observe(memory(Date.now())));
  meter
    .createObservableUpDownCounter('db.client.connection.count')
    .addCallback((result) => result.observe(Math.round(8 * spread(0.2))));
  const timer = setInterval(() => {
    for (const [route, usual] of Object.entries(ROUTE_SECONDS)) {
      const bytes = Math.round(24_000 * spread(1));
      duration.record(latency(host, usual, Date.now()), { 'http.route': route });
      queries.record(0.0012 * spread(0.8));
      sizes.record(bytes, { 'http.route': route });
      sent.add(bytes);
    }
    if (Math.random() < (busyness(Date.now()) * TICK_MILLIS) / 1000) orders.add(1);
  }, TICK_MILLIS);
  return () => {
    clearInterval(timer);
    return reader.shutdown();
  };
}
