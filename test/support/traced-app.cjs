// An HTTP server with the stock instrumentations and tracing. It answers `/?millis=N` by fetching `/wait?millis=N`
// from itself. Without `--require otel-sketch/register`, pass `own` to have it make its own reader.
const { metrics } = require('@opentelemetry/api');
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');
const { UndiciInstrumentation } = require('@opentelemetry/instrumentation-undici');
const { MeterProvider } = require('@opentelemetry/sdk-metrics');
const { NodeTracerProvider } = require('@opentelemetry/sdk-trace-node');

if (process.argv[2] === 'own') {
  const { SketchMetricReader } = require('otel-sketch');
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [new SketchMetricReader()] }));
}
new NodeTracerProvider().register();
registerInstrumentations({ instrumentations: [new HttpInstrumentation(), new UndiciInstrumentation()] });

const server = require('node:http').createServer(async (request, response) => {
  const { pathname, search, searchParams } = new URL(request.url, origin());
  if (pathname === '/wait') setTimeout(() => response.end('ok'), Number(searchParams.get('millis')));
  else response.end(await (await fetch(`${origin()}/wait${search}`)).text());
});
const origin = () => `http://127.0.0.1:${server.address().port}`;
server.listen(0, '127.0.0.1', () => console.log(origin()));
