import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CLI, call, freePort, receiver, run, start, until } from '../support/harness.mjs';
import { idsOf } from '../support/spans.mjs';
import { prometheus } from './prometheus-kit.mjs';

const APP = 'test/support/traced-app.cjs';
const [REQUESTS, SLOW] = [20, 17];

for (const [way, args, isNative] of [
  ['under register', ['--require', 'otel-sketch/register', APP], true],
  ['with a reader in code', [APP, 'own'], false],
]) {
  test(`${way}, a stock instrumented server shows the trace of its slow request, here and in Prometheus`, async (t) => {
    const [ours, port] = [await receiver(t), await freePort()];
    const env = {
      OTEL_EXPORTER_SKETCH_SINKS: 'statsum,prometheus',
      OTEL_EXPORTER_SKETCH_STATSUM_ENDPOINT: ours.url,
      OTEL_EXPORTER_PROMETHEUS_HOST: '127.0.0.1',
      OTEL_EXPORTER_PROMETHEUS_PORT: port,
      OTEL_METRIC_EXPORT_INTERVAL: 500,
    };
    const [url] = await start(t, args, { env }).printed(/http:\/\/127\S+/);
    const theirs = await prometheus(t, { targets: [port], isNative, intervalMillis: 1000 });
    await theirs.reaches('up', 1);

    const began = performance.now();
    for (let id = 1; id <= REQUESTS; id++) {
      const { traceId, spanId } = idsOf(id);
      // However busy the machine is, it takes longer than all before it.
      const millis = id === SLOW ? performance.now() - began + 1500 : 0;
      await call(`${url}/?millis=${millis}`, 'GET', undefined, { traceparent: `00-${traceId}-${spanId}-01` });
    }

    const { traceId } = idsOf(SLOW);
    // The client's requests share connections, which other traces have opened.
    for (const name of ['http.server.request.duration', 'http.client.request.duration']) {
      await until(async () => (await ours.query(name))[0]?.max > 1.4);
      const { stdout } = await run(t, [CLI, 'query', name, '--exemplars', '--json', '--endpoint', ours.url]);
      const [{ max, exemplars }] = JSON.parse(stdout).series;
      assert.deepEqual([exemplars[0].value, exemplars[0].traceId], [max, traceId], name);

      const query = `{__name__=~"${name.replaceAll('.', '_')}.*"}`;
      const slow = await until(async () =>
        (await theirs.api('query_exemplars', { query }))
          .flatMap((each) => each.exemplars)
          .find(({ value }) => value > 1.4),
      );
      assert.equal(slow.labels.trace_id, traceId, name);
    }
  });
}
