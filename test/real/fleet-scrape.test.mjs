// Debian's Prometheus and promtool against `GET /prometheus`.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { dattssBody, postStatsum } from '../support/bodies.mjs';
import { call, listen, receiver } from '../support/harness.mjs';
import { assertNear, sorted } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';
import { prometheus } from './prometheus-kit.mjs';
import { redisNode } from './redis.mjs';

const random = seeded(61);

/** A process that serves 600 requests and ends. */
async function runOn(t, url, pod, values) {
  const resource = resourceOf({ 'service.name': 'shop', 'host.name': pod });
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], resource });
  const duration = meter.createHistogram('http.duration', { unit: 's', description: 'How long it took' });
  meter.createUpDownCounter('open.connections').add(2);
  times(600, (at) => {
    const [route, value] = at % 6 ? ['/fast', random.latency()] : ['/slow', 20 * random.latency()];
    values.push(value);
    duration.record(value, { route, pod }, inSpan(5));
  });
  await provider.shutdown();
}

test('two servers on one Redis, with a restart and an outage, are one series that never falls', async (t) => {
  const { url: store } = await redisNode(t);
  const servers = [await receiver(t, { store }), await receiver(t, { store })];
  let turn = 0;
  const balancer = createServer(async ({ url, headers: { accept } }, response) => {
    const answer = await call(servers[turn++ % 2].url + url, 'GET', undefined, { accept }).catch(() => {});
    if (answer)
      response.writeHead(answer.status, { 'content-type': answer.headers['content-type'] }).end(answer.bytes);
    else response.writeHead(502).end();
  });
  const targets = [await listen(t, balancer)];
  const scrape = { metrics_path: '/prometheus', params: { drop: ['pod'] } };
  const [native, classic] = await Promise.all(
    [true, false].map((isNative) => prometheus(t, { targets, scrape, isNative, intervalMillis: 1500 })),
  );
  const values = [];
  const scraped = async () => {
    await native.reaches('histogram_count(sum(http_duration_seconds))', values.length);
    await classic.reaches('sum(http_duration_seconds_count)', values.length);
  };
  await runOn(t, servers[0].url, 'a', values);
  await scraped();
  await runOn(t, servers[1].url, 'b', values);
  await Promise.all(servers.map((server) => server.close()));
  await native.reaches('up', 0);
  for (const at of [0, 1]) servers[at] = await receiver(t, { store });
  for (const pod of ['c', 'd']) {
    await runOn(t, servers[0].url, pod, values);
    await scraped();
  }

  for (const q of [0.5, 0.9, 0.99]) {
    const found = await native.value(
      `histogram_quantile(${q}, sum by (service_name) (http_duration_seconds))`,
    );
    assertNear(found, sorted(values)[Math.ceil(q * values.length) - 1], 0.011, `p${q}`);
  }
  assert.equal(await native.value('count(http_duration_seconds)'), 2);
  for (const part of ['bucket', 'count', 'sum'])
    assert.equal(await classic.value(`sum(resets(http_duration_seconds_${part}[10m]))`), 0);
  const [{ exemplars }] = await classic.api('query_exemplars', { query: 'http_duration_seconds_bucket' });
  assert.equal(exemplars[0].labels.trace_id, idsOf(5).traceId);
  const [{ help }] = (await native.api('metadata')).http_duration_seconds;
  assert.equal(help, 'How long it took');
});

test('promtool passes the text', async (t) => {
  const { url } = await receiver(t);
  await runOn(t, url, 'a "b"\n\\', []);
  for (const project of ['one', 'two'])
    await postStatsum(
      url,
      { counters: [{ k: 'hits', v: 5 }], measures: [{ k: '1st wait', v: [3] }] },
      {},
      project,
    );
  const check = async (query) => {
    const { text: input } = await call(`${url}/prometheus?${query}`, 'GET');
    assert.match(input, /^http_duration\w*_bucket/m);
    const { status, stdout, stderr } = spawnSync('promtool', ['check', 'metrics'], {
      input,
      encoding: 'utf8',
    });
    assert.deepEqual([status, stdout + stderr], [0, '']);
  };
  await check('');
  // It would object to a name that ends in `_milliseconds`.
  await call(`${url}/agg`, 'PUT', dattssBody);
  await check('unitSuffixes=false');
});
