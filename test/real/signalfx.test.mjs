import assert from 'node:assert/strict';
import { test } from 'node:test';
import { signalfxSink } from 'otel-sketch';
import { backend } from '../support/harness.mjs';
import { instrumented, only } from '../support/sdk.mjs';
import { peer } from './peers.mjs';

test('data points and events are what the signalfx client sends for the same', async (t) => {
  const timestamp = Date.now();
  t.mock.timers.enable({ apis: ['Date'], now: timestamp });
  const { endpoint, requests } = await backend(t, () => [200, '"OK"']);
  const event = () => ({
    category: 'JOB',
    eventType: 'deploy',
    dimensions: { app: 'shop' },
    properties: { version: '7' },
    timestamp,
  });

  const sink = signalfxSink({
    endpoint,
    token: 't0ken',
    dimensions: { env: 'prod' },
    resourceAttributes: [],
    quantiles: [0.999],
  });
  const { meter, provider } = instrumented(t, { sinks: [sink] });
  meter.createHistogram('wait').record(3, { route: '/' });
  meter.createCounter('hits').add(5, { route: '/' });
  await provider.forceFlush();
  await sink.sendEvents([event()]);

  const client = new (peer('signalfx').IngestJson)('t0ken', {
    ingestEndpoint: endpoint,
    dimensions: { env: 'prod' },
  });
  const points = (values) =>
    Object.entries(values).map(([metric, value]) => ({
      metric,
      value,
      timestamp,
      dimensions: { route: '/' },
    }));
  await client.send({
    gauges: points({ 'wait.min': 3, 'wait.max': 3, 'wait.p999': 3 }),
    cumulative_counters: points({ 'wait.count': 1, 'wait.sum': 3, 'wait.sumsquare': 9 }),
    counters: points({ hits: 5 }),
  });
  await client.sendEvent(event());

  const seen = requests.map((request) => [
    request.method,
    request.url,
    only(request.headers, 'x-sf-token content-type'),
    request.json(),
  ]);
  assert.equal(seen.length, 4);
  assert.deepEqual(seen.slice(0, 2), seen.slice(2));
});
