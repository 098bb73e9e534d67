// Is scraped for 10,000 series with classic buckets: `scrape.mjs <ours|stock> <text|protobuf>`.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { prometheusSink, SketchMetricReader } from 'otel-sketch';
import { liveBytes, median } from '../measure.mjs';
import { watchStalls } from '../stalls.cjs';
import { latencies, SIZE, seriesAttributes } from '../workload.mjs';

const SERIES = 10_000;
const VALUES = 20;
const ROUNDS = 5;
const BOUNDARIES = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

function cpuMillis() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function ours() {
  const sink = prometheusSink({ listen: false });
  return [new SketchMetricReader({ sinks: [sink], exportIntervalMillis: 3_600_000 }), sink.handler];
}

function stock() {
  const exporter = new PrometheusExporter({ preventServerStart: true });
  return [exporter, (request, response) => exporter.getMetricsRequestHandler(request, response)];
}

const [reader, handler] = { ours, stock }[process.argv[2]]();
const views = [{ instrumentName: '*', aggregationCardinalityLimit: SERIES + 1 }];
const histogram = new MeterProvider({ readers: [reader], views })
  .getMeter('bench')
  .createHistogram('http.server.request.duration', {
    unit: 's',
    advice: { explicitBucketBoundaries: BOUNDARIES },
  });
const server = createServer(handler).listen(0, '127.0.0.1');
await once(server, 'listening');
const scraper = fork(new URL('../scraper.mjs', import.meta.url), [server.address().port, process.argv[3]]);
await once(scraper, 'message');

const before = await liveBytes();
const rounds = [];
let call = 0;
for (let round = 1; round <= ROUNDS; round++) {
  for (let one = 0; one < SERIES; one++) {
    const attributes = seriesAttributes(one);
    for (let value = 0; value < VALUES; value++)
      histogram.record(latencies[(call++ * 7 + one) % SIZE], attributes);
  }
  // What recording left for the collector is not the scrape's.
  await liveBytes();
  const longestStall = watchStalls();
  const began = cpuMillis();
  scraper.send('scrape');
  const [bytes] = await once(scraper, 'message');
  const millis = cpuMillis() - began;
  await sleep(3);
  rounds.push({ millis, stall: longestStall(), bytes });
}
scraper.send('count');
assert.deepEqual((await once(scraper, 'message'))[0], { series: SERIES, values: ROUNDS * SERIES * VALUES });
const bytesASeries = ((await liveBytes()) - before) / SERIES;
scraper.kill();
server.close();
const middle = (key) => median(rounds.map((round) => round[key]));
console.log(
  JSON.stringify({
    millis: middle('millis'),
    stall: middle('stall'),
    firstStall: rounds[0].stall,
    bytes: middle('bytes'),
    bytesASeries,
  }),
);
