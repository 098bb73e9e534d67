// A service's metrics for two minutes: `service.cjs <contender> <endpoint> <requests a second> <series> [seconds]`.
// It loads only what such a service would, since its memory is measured.
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');
const { metrics } = require('@opentelemetry/api');
const sdk = require('@opentelemetry/sdk-metrics');

const [contender, endpoint, ...numbers] = process.argv.slice(2);
const [perSecond, series, intervalSeconds] = numbers.map(Number);
const TICK_MILLIS = 100;
const MINUTE = 60_000;
/** Each minute is read this late, so that it has the export which is due at its end. */
const SETTLE_MILLIS = 2500;
const interval = intervalSeconds ? { exportIntervalMillis: intervalSeconds * 1000 } : {};

function stock(options) {
  const { OTLPMetricExporter } = require('@opentelemetry/exporter-metrics-otlp-proto');
  const exporter = new OTLPMetricExporter({ url: `${endpoint}/v1/metrics`, compression: 'gzip', ...options });
  return new sdk.PeriodicExportingMetricReader({ exporter, ...interval });
}

const READERS = {
  ours() {
    const { SketchMetricReader, statsumSink } = require('otel-sketch');
    return new SketchMetricReader({ sinks: [statsumSink({ endpoint })], ...interval });
  },
  stock,
  exponential: () =>
    stock({
      temporalityPreference: sdk.AggregationTemporality.DELTA,
      aggregationPreference: () => ({ type: sdk.AggregationType.EXPONENTIAL_HISTOGRAM }),
    }),
  none: () => undefined,
};

let seed = 1;
function random() {
  seed = (seed * 48271) % 2147483647;
  return seed / 2147483647;
}
const lognormal = () => Math.exp(Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random()));

// Drawn beforehand, so that the minute's CPU is that of the metrics. The sizes have no common factor, and there are
// more values than an export has. The square makes the first routes the most frequent.
const kinds = series / 4;
const factors = Float64Array.from({ length: 65_521 }, lognormal);
const picks = Uint32Array.from({ length: 65_536 }, () => random() ** 2 * kinds);

const reader = READERS[contender]();
const meter = (reader ? new sdk.MeterProvider({ readers: [reader] }) : metrics).getMeter('bench');
const serverDuration = meter.createHistogram('http.server.request.duration', { unit: 's' });
const clientDuration = meter.createHistogram('http.client.request.duration', { unit: 's' });
const queryDuration = meter.createHistogram('db.client.operation.duration', { unit: 's' });
const bodySize = meter.createHistogram('http.server.response.body.size', { unit: 'By' });

const METHODS = ['GET', 'POST', 'PUT', 'DELETE', 'PATCH'];
const routes = Array.from({ length: Math.ceil(kinds / 10) }, (_, at) => `/api/v1/resource${at}/:id`);

function request(number) {
  const kind = picks[number % picks.length];
  const attributes = {
    'http.request.method': METHODS[kind % 5],
    'url.scheme': 'https',
    'http.response.status_code': kind % 10 < 5 ? 200 : 500,
    'network.protocol.version': '1.1',
    'http.route': routes[Math.floor(kind / 10)],
  };
  serverDuration.record(0.05 * factors[(4 * number) % factors.length], attributes);
  clientDuration.record(0.02 * factors[(4 * number + 1) % factors.length], attributes);
  queryDuration.record(0.004 * factors[(4 * number + 2) % factors.length], attributes);
  bodySize.record(Math.round(2000 * factors[(4 * number + 3) % factors.length]), attributes);
}

const began = performance.now();
let requests = 0;
setInterval(() => {
  for (const due = ((performance.now() - began) * perSecond) / 1000; requests < due; requests++)
    request(requests);
}, TICK_MILLIS);

let cpuBefore = process.cpuUsage();

/** Prints what the process has used since the last call. */
async function usedUntil(millis) {
  await sleep(millis + SETTLE_MILLIS - (performance.now() - began));
  const { user, system } = process.cpuUsage(cpuBefore);
  cpuBefore = process.cpuUsage();
  const used = { cpuMillis: (user + system) / 1000, megabytes: process.memoryUsage.rss() / 1e6 };
  console.log(JSON.stringify(used));
}

(async () => {
  await usedUntil(MINUTE);
  await usedUntil(2 * MINUTE);
  if (contender === 'ours') {
    const { delivered, pending, lastError } = reader.stats().statsum;
    assert.deepEqual([delivered > 0, pending, lastError], [true, 0, undefined]);
  }
  process.exit();
})();
