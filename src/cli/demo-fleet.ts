// The simulated hosts of a shop and its payment service. They record through the OTel API; only their traffic is made up.
import { randomBytes } from 'node:crypto';
import { ROOT_CONTEXT, type SpanContext, TraceFlags, trace } from '@opentelemetry/api';
import * as resources from '@opentelemetry/resources';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import {
  aggregateOf,
  type Measured,
  type Metric,
  oneValue,
  type PartialAggregate,
  sketched,
} from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import type { Exemplar } from '../aggregate/exemplars';
import { statsumSink } from '../config/sinks';
import { SketchMetricReader } from '../otel/reader';
import { floorTo, HOUR, MINUTE } from '../server/windows';
import { Sketch } from '../sketch/sketch';

export const DURATION: Metric = { name: 'http.server.request.duration', unit: 's', kind: 'histogram' };
const QUERIES: Metric = { name: 'db.client.operation.duration', unit: 's', kind: 'histogram' };
const SIZES: Metric = { name: 'http.server.response.body.size', unit: 'By', kind: 'histogram' };
const ORDERS: Metric = { name: 'shop.orders', unit: '{order}', kind: 'counter' };
const SENT: Metric = { name: 'network.io', unit: 'By', kind: 'counter' };
const CONNECTIONS: Metric = { name: 'db.client.connection.count', unit: '', kind: 'updown' };
const MEMORY: Metric = { name: 'process.memory.usage', unit: 'By', kind: 'gauge' };

export interface Host {
  name: string;
  service: string;
  /** The usual seconds of each route. */
  routes: Record<string, number>;
}

export const SLOW_SERVICE = 'shop';
export const SLOW_HOST = 'web-4';
export const HOSTS: Host[] = [
  ...['web-1', 'web-2', 'web-3', SLOW_HOST, 'web-5'].map((name) => ({
    name,
    service: SLOW_SERVICE,
    routes: { '/': 0.012, '/search': 0.045, '/checkout': 0.08 },
  })),
  ...['pay-1', 'pay-2'].map((name) => ({ name, service: 'payments', routes: { '/charge': 0.06 } })),
];

const SLOW_FOR_MILLIS = 25 * MINUTE;
/** Each route gets a request in each tick. */
const TICK_MILLIS = 100;
/** In the past, each value that is drawn stands for several requests, so that the demo starts quickly. */
const DRAWS_A_WINDOW = 200;
const LATENCY_SPREAD = 0.45;

const spread = (sigma: number): number =>
  Math.exp(sigma * Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random()));
/** Busiest in the afternoon. */
const busyness = (time: number): number =>
  1 + 0.4 * Math.sin(((time % (24 * HOUR)) / (24 * HOUR) - 0.35) * 2 * Math.PI);

function medianLatency(host: Host, usual: number, time: number): number {
  const isSlow = host.name === SLOW_HOST && time > Date.now() - SLOW_FOR_MILLIS;
  return usual * busyness(time) * (isSlow ? 8 : 1);
}

const queryTime = (): number => 0.0012 * spread(0.8);
const bodySize = (): number => Math.round(24_000 * spread(1));
const connections = (): number => Math.round(8 * spread(0.2));
const memory = (time: number): number => 180e6 * busyness(time) * spread(0.03);

function newSpan(): SpanContext {
  const [traceId, spanId] = [16, 8].map((bytes) => randomBytes(bytes).toString('hex'));
  return { traceId, spanId, traceFlags: TraceFlags.SAMPLED };
}

/** A week of the past, finer towards the present, so that the charts have something to show. */
function history(host: Host): PartialAggregate[] {
  const now = Date.now();
  const aggregates: PartialAggregate[] = [];
  for (let start = floorTo(now, HOUR) - 8 * 23 * HOUR; start < now; ) {
    const length = start < now - 26 * HOUR ? HOUR : start < now - 70 * MINUTE ? 5 * MINUTE : MINUTE;
    aggregates.push(...pastWindow(host, start, Math.min(now, start + length)));
    start += length;
  }
  return aggregates;
}

function pastWindow(host: Host, start: number, end: number): PartialAggregate[] {
  const aggregates: PartialAggregate[] = [];
  const add = (metric: Metric, measured: Measured, attributes: Attributes = {}): void => {
    aggregates.push(aggregateOf(metric, attributes, start, end, measured));
  };
  const requests = Math.ceil((end - start) / TICK_MILLIS);
  const sketchOf = (draw: () => number): Sketch => {
    const sketch = new Sketch();
    const weight = Math.ceil(requests / DRAWS_A_WINDOW);
    while (sketch.count < requests) sketch.add(draw(), weight);
    return sketch;
  };
  const exemplarOf = (value: number): Exemplar => {
    const { traceId, spanId } = newSpan();
    return { value, time: Math.floor(start + Math.random() * (end - start)), traceId, spanId };
  };

  const isRecent = end - start <= MINUTE;
  for (const [route, usual] of Object.entries(host.routes)) {
    const median = medianLatency(host, usual, end);
    const durations = sketchOf(() => median * spread(LATENCY_SPREAD));
    const exemplars = [durations.max, durations.quantile(Math.random())].map(exemplarOf);
    add(DURATION, { ...sketched(durations), exemplars }, { 'http.route': route });
    if (!isRecent) continue;
    const sizes = sketchOf(bodySize);
    add(SIZES, sketched(sizes), { 'http.route': route });
    add(SENT, { sum: sizes.sum });
    add(QUERIES, sketched(sketchOf(queryTime)));
  }
  if (isRecent) add(CONNECTIONS, oneValue(connections()));
  if (host.service === SLOW_SERVICE)
    add(ORDERS, { sum: Math.round(((end - start) / 1000) * busyness(end) * spread(0.1)) });
  add(MEMORY, oneValue(memory(end)));
  return aggregates;
}

/** Resolves once the host's history is delivered, with a function that stops it. */
export async function startHost(host: Host, endpoint: string): Promise<() => Promise<void>> {
  const attributes = { 'host.name': host.name, 'service.name': host.service };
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

  const [duration, queries, sizes] = [DURATION, QUERIES, SIZES].map((each) =>
    meter.createHistogram(each.name, each),
  );
  const [orders, sent] = [ORDERS, SENT].map((each) => meter.createCounter(each.name, each));
  meter
    .createObservableGauge(MEMORY.name, MEMORY)
    .addCallback((result) => result.observe(memory(Date.now())));
  meter
    .createObservableUpDownCounter(CONNECTIONS.name)
    .addCallback((result) => result.observe(connections()));
  const timer = setInterval(() => {
    for (const [route, usual] of Object.entries(host.routes)) {
      const bytes = bodySize();
      const traced = trace.setSpanContext(ROOT_CONTEXT, newSpan());
      duration.record(
        medianLatency(host, usual, Date.now()) * spread(LATENCY_SPREAD),
        { 'http.route': route },
        traced,
      );
      queries.record(queryTime());
      sizes.record(bytes, { 'http.route': route });
      sent.add(bytes);
    }
    const hasOrder = Math.random() < (busyness(Date.now()) * TICK_MILLIS) / 1000;
    if (hasOrder && host.service === SLOW_SERVICE) orders.add(1);
  }, TICK_MILLIS);
  return () => {
    clearInterval(timer);
    return reader.shutdown();
  };
}
