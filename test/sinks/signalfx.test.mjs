import assert from 'node:assert/strict';
import { test } from 'node:test';
import { signalfxSink } from 'otel-sketch';
import { backend, diagnostics, setEnvironment } from '../support/harness.mjs';
import { recordAwkward } from '../support/lines.mjs';
import { total } from '../support/numbers.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';

const OK = [200, '"OK"'];

async function setUp(t, answer = () => OK, options = {}) {
  const { endpoint, requests } = await backend(t, answer);
  const sink = signalfxSink({ endpoint, token: 'hush-hush', ...options });
  const setup = instrumented(t, {
    sinks: [sink],
    resource: resourceOf({ 'service.name': 'shop', 'host.name': 'web1' }),
  });
  return { ...setup, sink, requests };
}

const summary = (request) =>
  Object.fromEntries(
    Object.entries(request.json()).map(([type, points]) => [
      type,
      points.map(({ metric, value }) => `${metric}=${value}`).join(' '),
    ]),
  );

test('a histogram is a RollingBucket, whose totals go on over windows and retries', async (t) => {
  const { meter, provider, requests } = await setUp(
    t,
    (_, n) => (n === 1 ? [429, '', { 'retry-after': '0' }] : OK),
    { dimensions: { env: 'prod' } },
  );
  const before = Date.now();
  for (const value of [2, 3]) {
    meter.createHistogram('wait').record(value, { 'http.route': '/' });
    meter.createCounter('hits').add(value);
    meter.createGauge('level').record(-value);
    await provider.forceFlush();
  }
  const { method, url, headers } = requests[0];
  assert.deepEqual(
    [method, url, headers['x-sf-token'], headers['content-encoding']],
    ['POST', '/v2/datapoint', 'hush-hush', 'gzip'],
  );
  assert.deepEqual(summary(requests[2]), {
    gauge: 'wait.min=3 wait.max=3 wait.p25=3 wait.p50=3 wait.p90=3 wait.p99=3 level=-3',
    cumulative_counter: 'wait.count=2 wait.sum=5 wait.sumsquare=13',
    counter: 'hits=3',
  });
  const [{ dimensions, timestamp }] = requests[0].json().gauge;
  assert.deepEqual(dimensions, { env: 'prod', host_name: 'web1', http_route: '/', service_name: 'shop' });
  assert.ok(timestamp >= before && timestamp <= requests[2].json().gauge[0].timestamp);
});

test('every point keeps to the documented limits, and no series is lost', async (t) => {
  const { meter, provider, requests } = await setUp(t);
  const recorded = recordAwkward(meter);
  meter.createCounter('reserved').add(0, { sf_x: 1, aws_y: 1, _z: 1, 9: 1, 'a.b': 1, a_b: 2 });
  await provider.forceFlush();
  const points = requests[0].json().counter;
  for (const { metric, dimensions } of points) {
    assert.ok(Object.keys(dimensions).length <= 36);
    for (const key of Object.keys(dimensions))
      assert.match(key, /^(?!sf_|aws_|gcp_|azure_)[a-z][\w-]{0,127}$/i);
    for (const text of [metric, ...Object.values(dimensions)]) assert.match(text, /^.{1,256}$/s);
  }
  assert.equal(Object.keys(points.at(-1).dimensions).length, 8);
  assert.equal(
    total([
      ...new Map(points.map(({ value, timestamp, ...series }) => [JSON.stringify(series), value])).values(),
    ]),
    recorded,
  );
});

test('events are sent, checked, and fail with the cause', async (t) => {
  const { sink, requests } = await setUp(t, (_, n) => (n === 0 ? OK : [401, 'bad token hush-hush']), {
    dimensions: { env: 'prod' },
  });
  await sink.sendEvents([
    { eventType: 'deploy', dimensions: { 'service.name': 'shop' }, properties: { version: 7 }, timestamp: 5 },
  ]);
  assert.equal(requests[0].url, '/v2/event');
  assert.deepEqual(requests[0].json(), [
    {
      category: 'USER_DEFINED',
      eventType: 'deploy',
      dimensions: { env: 'prod', service_name: 'shop' },
      properties: { version: 7 },
      timestamp: 5,
    },
  ]);
  await assert.rejects(sink.sendEvents([{ eventType: 'x', category: 'OTHER' }]), /category must be one of/);
  await assert.rejects(sink.sendEvents([{ eventType: 'x' }]), /401 \(bad token \*\*\*\)/);
});

test('without a token, or with a realm that is none, the sink is off', (t) => {
  const warnings = diagnostics();
  setEnvironment(t, { OTEL_EXPORTER_SKETCH_SINKS: 'signalfx' });
  assert.deepEqual(instrumented(t, {}).stats(), {});
  setEnvironment(t, { SIGNALFX_TOKEN: 't', OTEL_EXPORTER_SKETCH_REALM: 'eu0.example.com/' });
  assert.deepEqual(instrumented(t, {}).stats(), {});
  assert.match(
    warnings.join(),
    /it needs a token.*REALM must be a realm such as us0; the signalfx sink is off/,
  );
});
