import assert from 'node:assert/strict';
import { test } from 'node:test';
import { otlpSink } from 'otel-sketch';
import { backend, run, script, setEnvironment } from '../support/harness.mjs';
import { instrumented } from '../support/sdk.mjs';

for (const scheme of ['http', 'https']) {
  test(`a proxy's 407 keeps the deltas for ${scheme}`, async (t) => {
    const proxy = await backend(t, () => [407, 'who are you?']);
    proxy.server.on('connect', (_, socket) =>
      socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n'),
    );
    setEnvironment(t, { HTTP_PROXY: proxy.endpoint });
    const sink = otlpSink({ endpoint: `${scheme}://metrics.test`, temporality: 'delta' });
    const { meter, provider, stats } = instrumented(t, { sinks: [sink] });
    meter.createCounter('jobs').add(1);
    await assert.rejects(provider.forceFlush(), /407/);
    assert.deepEqual([stats().otlp.pending, stats().otlp.uncertain], [1, 0]);
  });

  test(`a proxy that hangs does not hold the process, for ${scheme}`, async (t) => {
    const proxy = await backend(t, () => undefined);
    const sockets = [];
    proxy.server.on('connect', (_, socket) => sockets.push(socket.on('error', () => {})));
    t.after(() => sockets.map((socket) => socket.destroy()));
    const source = `
      import { statsumSink } from 'otel-sketch';
      import { createMetrics } from 'otel-sketch/toolkit';
      const sinks = [statsumSink({ endpoint: '${scheme}://metrics.test', timeoutMillis: 3600000 })];
      createMetrics({ sinks, exportIntervalMillis: 20, exitTimeoutMillis: 0 }).counter('jobs').add(1);
      setTimeout(() => {}, 1000);`;
    const { code } = await run(t, script(source), { env: { HTTP_PROXY: proxy.endpoint } });
    assert.deepEqual([code, proxy.requests.length + sockets.length], [0, 1]);
  });
}
