// `npm run bench:outage [-- seconds between flushes]`: a day without a backend, on a simulated clock.
import assert from 'node:assert/strict';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { clientOf, freePort } from '../test/support/harness.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { figure, liveBytes, machine, table } from './measure.mjs';
import { seriesAttributes } from './workload.mjs';

const SERIES = 10_000;
const flushSeconds = Number(process.argv[2] ?? 60);
// One value a series every 5 s, however often it is flushed.
const valuesAFlush = Math.ceil(flushSeconds / 5);

const realNow = Date.now;
let behind = 24 * 3_600_000;
Date.now = () => realNow() - behind;

const port = await freePort();
const reader = new SketchMetricReader({
  sinks: [statsumSink({ endpoint: `127.0.0.1:${port}` })],
  exportIntervalMillis: 2 ** 31 - 1,
  cardinalityLimits: { default: SERIES + 1 },
});
const histogram = new MeterProvider({ readers: [reader] })
  .getMeter('bench')
  .createHistogram('latency', { unit: 's' });
const attributes = times(SERIES, seriesAttributes);
const { latency } = seeded(1);
const recorded = { count: 0, min: Infinity, max: 0 };
const hasSettled = (flushes) => {
  const { pending, merged } = reader.stats().statsum;
  return pending + merged === flushes * SERIES && pending <= 5 * SERIES;
};
const rows = [];
let afterAnHour;

for (let second = flushSeconds; second <= 24 * 3600; second += flushSeconds) {
  for (const series of attributes) {
    for (let n = 0; n < valuesAFlush; n++) {
      const value = latency();
      histogram.record(value, series);
      recorded.count++;
      recorded.min = Math.min(recorded.min, value);
      recorded.max = Math.max(recorded.max, value);
    }
  }
  behind -= flushSeconds * 1000;
  await reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
  // Simulated time must not run ahead of the merging that real time would have room for.
  while (!hasSettled(second / flushSeconds)) await new Promise(setImmediate);
  if (![1, 6, 12, 24].includes(second / 3600)) continue;
  const bytes = await liveBytes();
  afterAnHour ??= bytes;
  rows.push([second / 3600, bytes / 1e6, `${figure(bytes / afterAnHour)}×`, reader.stats().statsum.pending]);
}

const server = await serve({ port });
await reader.shutdown({ timeoutMillis: 120_000 });
const [{ count, min, max }] = await clientOf(server.url).query('latency', { from: '-26h' });
await server.close();

console.log(machine());
table(
  `An outage with ${figure(SERIES)} series, flushed every ${flushSeconds} s`,
  ['hours', 'heap and buffers, MB', 'against 1 hour', 'points waiting'],
  rows,
);
assert.deepEqual({ count, min, max }, recorded);
console.log(`\nThe server then had all ${count.toLocaleString('en-US')} values, and the exact min and max.`);
