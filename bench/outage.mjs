// `npm run bench:outage [-- series hours seconds-between-flushes]`: no backend, on a simulated clock.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { clientOf, freePort } from '../test/support/harness.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { figure, liveBytes, machine, table } from './measure.mjs';
import { seriesAttributes } from './workload.mjs';

const HOUR = 3_600_000;
const [seriesCount = 10_000, hours = 24, flushSeconds = 60] = process.argv.slice(2).map(Number);
// One value a series every 5 s, however often it is flushed.
const valuesAFlush = Math.ceil(flushSeconds / 5);

const realNow = Date.now;
// Off the hour, so that the outage touches one window more than it lasts.
const start = Math.floor(realNow() / HOUR - hours) * HOUR - HOUR / 2;
let now = start;
Date.now = () => now;

const port = await freePort();
const reader = new SketchMetricReader({
  sinks: [statsumSink({ endpoint: `127.0.0.1:${port}` })],
  exportIntervalMillis: 2 ** 31 - 1,
  cardinalityLimits: { default: seriesCount + 1 },
});
const histogram = new MeterProvider({ readers: [reader] })
  .getMeter('bench')
  .createHistogram('latency', { unit: 's' });
const attributes = times(seriesCount, seriesAttributes);
const { latency } = seeded(1);
const recorded = { count: 0, min: Infinity, max: 0 };
const rows = [];

/** Simulated time must not run ahead of the thinning that real time would have room for. */
async function untilIdle(quietMillis) {
  for (let quiet = 0; quiet < quietMillis; ) {
    const before = process.cpuUsage();
    await sleep(5);
    const { user, system } = process.cpuUsage(before);
    quiet = user + system < 1000 ? quiet + 5 : 0;
  }
}

for (let second = flushSeconds; second <= hours * 3600; second += flushSeconds) {
  for (const series of attributes) {
    for (let n = 0; n < valuesAFlush; n++) {
      const value = latency();
      histogram.record(value, series);
      recorded.count++;
      recorded.min = Math.min(recorded.min, value);
      recorded.max = Math.max(recorded.max, value);
    }
  }
  now += flushSeconds * 1000;
  await reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
  await untilIdle(15);
  if (![1, 6, 12, 18, hours].includes(second / 3600)) continue;
  // On a busy machine, a short silence may only be a thread that waits for a core.
  await untilIdle(1000);
  rows.push([second / 3600, (await liveBytes()) / 1e6, reader.stats().statsum.pending / seriesCount]);
}

Date.now = realNow;
const server = await serve({ port });
await reader.shutdown({ timeoutMillis: 600_000 });
const { query } = clientOf(server.url);
const [{ count, min, max }] = await query('latency', { from: start - HOUR });

/** The shortest step at which every whole window of the outage has exactly its own values. */
async function finestEvenStep() {
  for (const minutes of [1, 5, 60, 120, 360]) {
    const millis = minutes * 60_000;
    const [from, to] = [Math.ceil(start / millis) * millis, Math.floor(now / millis) * millis];
    const answer = await query('latency', { from, to, step: `${minutes}m` }).catch(() => []);
    const expected = (seriesCount * valuesAFlush * minutes * 60) / flushSeconds;
    const even = answer.filter((point) => point.count === expected).length;
    if (even === (to - from) / millis) return `${even} windows of ${minutes} min`;
  }
  return 'no even windows';
}
const shape = await finestEvenStep();
await server.close();

console.log(machine());
table(
  `An outage with ${figure(seriesCount)} series, flushed every ${flushSeconds} s`,
  ['hours', 'heap and buffers, MB', 'batches waiting'],
  rows,
);
assert.deepEqual({ count, min, max }, recorded);
console.log(
  `\nThe server then had all ${count.toLocaleString('en-US')} values and the exact min and max, in ${shape}.`,
);
