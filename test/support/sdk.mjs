// The same calls for SDK 1, 2 and 3, so that every test runs on all of them.
import * as resources from '@opentelemetry/resources';
import * as sdk from '@opentelemetry/sdk-metrics';
import { SketchMetricExporter, SketchMetricReader } from 'otel-sketch';

export const isSdk1 = 'View' in sdk;
const HOUR = 3_600_000;

export const resourceOf = (attributes) =>
  isSdk1 ? new resources.Resource(attributes) : resources.resourceFromAttributes(attributes);

export function lateResource(key, promise) {
  if (!isSdk1) return resources.resourceFromAttributes({ [key]: promise });
  return new resources.Resource(
    {},
    promise.then((value) => ({ [key]: value })),
  );
}

/** `keep` lists the attributes to keep, and `boundaries` asks for explicit buckets. */
export function view({ keep, boundaries, drop, ...options }) {
  if (isSdk1) {
    const aggregation = boundaries
      ? new sdk.ExplicitBucketHistogramAggregation(boundaries)
      : drop && sdk.Aggregation.Drop();
    return new sdk.View({ attributeKeys: keep, aggregation, ...options });
  }
  const aggregation = boundaries
    ? { type: sdk.AggregationType.EXPLICIT_BUCKET_HISTOGRAM, options: { boundaries } }
    : drop && { type: sdk.AggregationType.DROP };
  return {
    attributesProcessors: keep && [sdk.createAllowListAttributesProcessor(keep)],
    aggregation,
    ...options,
  };
}

/** The two ways in. Each gives a reader, and the object that has `stats()`. */
export const ways = {
  reader(options) {
    const reader = new SketchMetricReader({
      exportIntervalMillis: HOUR,
      exportTimeoutMillis: 10_000,
      ...options,
    });
    return { reader, owner: reader };
  },
  exporter({ metricProducers, ...options }) {
    const { exportIntervalMillis = HOUR } = options;
    const owner = new SketchMetricExporter({ exportIntervalMillis, exportTimeoutMillis: 10_000, ...options });
    return {
      reader: new sdk.PeriodicExportingMetricReader({
        exporter: owner,
        exportIntervalMillis,
        metricProducers,
      }),
      owner,
    };
  },
};

/** A provider with one of our readers, which is shut down with the test. Its errors are collected. */
export function instrumented(t, { way = 'reader', views, resource, readers = [], ...options }) {
  const errors = [];
  const { reader, owner } = ways[way]({ onError: (error) => errors.push(error.message), ...options });
  const provider = new sdk.MeterProvider({
    readers: [reader, ...readers],
    views,
    resource: resource ?? resourceOf({ 'service.name': 'shop' }),
  });
  t.after(() =>
    (way === 'reader' ? reader.shutdown({ timeoutMillis: 200 }) : owner.shutdown()).catch(() => {}),
  );
  return {
    provider,
    reader,
    owner,
    errors,
    meter: provider.getMeter('test', '1.0'),
    stats: () => owner.stats(),
  };
}

/** Like `instrumented`, with a sink that keeps what it gets. `flush` gives the aggregates since the last one. */
export function captured(t, { sinkOptions, ...options } = {}) {
  const batches = [];
  const sink = { name: 'capture', send: (batch) => batches.push(batch), ...sinkOptions };
  const setup = instrumented(t, { sinks: [sink], ...options });
  const flush = async () => {
    const seen = batches.length;
    await setup.provider.forceFlush();
    return batches.slice(seen).flatMap((batch) => batch.aggregates);
  };
  return { ...setup, batches, flush };
}

/** A stock reader that is collected by hand. */
export class PullReader extends sdk.MetricReader {
  async onShutdown() {}
  async onForceFlush() {}

  async metrics() {
    return (await this.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
  }
}

export const only = (object, keys) => Object.fromEntries(keys.split(' ').map((key) => [key, object[key]]));
