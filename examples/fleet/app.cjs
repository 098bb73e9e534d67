// An HTTP server whose only instrumentation is the stock one. Start it with `--require otel-sketch/register`.
const { registerInstrumentations } = require('@opentelemetry/instrumentation');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');

registerInstrumentations({ instrumentations: [new HttpInstrumentation()] });

const usualMillis = Number(process.argv[2]);
const server = require('node:http').createServer((_, response) => {
  setTimeout(() => response.end('ok'), usualMillis * (0.5 - Math.log(1 - Math.random())));
});
server.listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
