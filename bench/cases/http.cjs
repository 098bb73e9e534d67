// Requests a second of a server with the stock HTTP instrumentation: `http.cjs <none|stock|ours>`.
const assert = require('node:assert/strict');
const { fork } = require('node:child_process');
const { once } = require('node:events');
const { metrics } = require('@opentelemetry/api');
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');
const { MeterProvider, MetricReader } = require('@opentelemetry/sdk-metrics');
const { SketchMetricReader } = require('otel-sketch');

process.env.OTEL_SEMCONV_STABILITY_OPT_IN = 'http';
const readers = {
  none: [],
  stock: [new MetricReader()],
  ours: [new SketchMetricReader({ sinks: [], exportIntervalMillis: 3_600_000 })],
}[process.argv[2]];
if (readers.length > 0) metrics.setGlobalMeterProvider(new MeterProvider({ readers }));
registerInstrumentations({ instrumentations: [new HttpInstrumentation()] });

const server = require('node:http').createServer((_, response) => response.end('ok'));
server.listen(0, '127.0.0.1', async () => {
  const [{ perSecond, total }] = await once(
    fork(`${__dirname}/../load.mjs`, [server.address().port]),
    'message',
  );
  for (const reader of readers) {
    const [{ dataPoints }] = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics;
    assert.equal(dataPoints[0].value.count, total);
  }
  console.log(JSON.stringify({ perSecond }));
  process.exit();
});
