// Holds, collects, encodes and gzips many series of 100 values: `export.mjs <ours|stock> <series>`.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { ProtobufMetricsSerializer } from '@opentelemetry/otlp-transformer';
import { AggregationTemporality, AggregationType, MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import { PullReader } from '../../test/support/sdk.mjs';
import { liveBytes, median } from '../measure.mjs';
import { latencies, SIZE, seriesAttributes } from '../workload.mjs';

const VALUES = 100;
const series = Number(process.argv[3]);

/** Ours is timed through the real sink, so its figure includes gzip and HTTP. The stock one includes neither. */
async function ours() {
  const backend = fork(new URL('../backend.mjs', import.meta.url));
  const [endpoint] = await once(backend, 'message');
  const options = { exportIntervalMillis: 3_600_000, cardinalityLimits: { default: series + 1 } };
  const reader = new SketchMetricReader({ ...options, sinks: [statsumSink({ endpoint })] });
  let delivered = 0;
  const sent = async () => {
    delivered += series;
    assert.equal(reader.stats().statsum.delivered, delivered);
    backend.send('bytes');
    return (await once(backend, 'message'))[0];
  };
  return { reader, exportAll: () => reader.forceFlush(), sent, stop: () => backend.kill() };
}

function stock() {
  const reader = new PullReader({
    aggregationSelector: () => ({ type: AggregationType.EXPONENTIAL_HISTOGRAM }),
    aggregationTemporalitySelector: () => AggregationTemporality.DELTA,
    cardinalitySelector: () => series + 1,
  });
  let body;
  const exportAll = async () => {
    const { resourceMetrics } = await reader.collect();
    assert.equal(resourceMetrics.scopeMetrics[0].metrics[0].dataPoints.length, series);
    body = ProtobufMetricsSerializer.serializeRequest(resourceMetrics);
  };
  return { reader, exportAll, sent: () => gzipSync(body).length, stop() {} };
}

const { reader, exportAll, sent, stop } = await { ours, stock }[process.argv[2]]();
const histogram = new MeterProvider({ readers: [reader] })
  .getMeter('bench')
  .createHistogram('http.server.request.duration', { unit: 's' });
let call = 0;
function fill() {
  for (let one = 0; one < series; one++) {
    const attributes = seriesAttributes(one);
    for (let value = 0; value < VALUES; value++)
      histogram.record(latencies[(call++ * 7 + one) % SIZE], attributes);
  }
}

// The HTTP client loads meanwhile, and is no series' memory.
await sleep(500);
const before = await liveBytes();
fill();
const bytesASeries = ((await liveBytes()) - before) / series;
const rounds = [];
for (let round = 0; round < (series > 10_000 ? 3 : 5); round++) {
  if (round > 0) fill();
  // What recording left for the collector is not the export's.
  await liveBytes();
  const delay = monitorEventLoopDelay({ resolution: 1 });
  delay.enable();
  await sleep(3);
  const began = performance.now();
  await exportAll();
  const millis = performance.now() - began;
  await sleep(3);
  delay.disable();
  rounds.push({ millis, stall: delay.max / 1e6, bytes: await sent() });
}
stop();
const middle = (key) => median(rounds.map((round) => round[key]));
console.log(
  JSON.stringify({
    bytesASeries,
    millis: middle('millis'),
    stall: middle('stall'),
    firstStall: rounds[0].stall,
    bytes: middle('bytes'),
  }),
);
