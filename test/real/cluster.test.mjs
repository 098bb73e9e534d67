import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { dattssSink, otlpSink, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { assertFixtureOpens, folded, MINUTE, NOON, postStatsum, statsumBody } from '../support/bodies.mjs';
import {
  backend,
  call,
  freePort,
  listen,
  receiver,
  serverProcess,
  sharedClock,
  until,
} from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, only, resourceOf } from '../support/sdk.mjs';
import { cli, redisCluster, redisNode } from './redis.mjs';

const WINDOWS = 6;

/** Sends each request to the next server, dead or alive. `onSent` hears when one has been passed on whole. */
function balancer(t, servers, onSent) {
  let next = 0;
  const proxy = createServer((incoming, response) => {
    const server = servers[next++ % servers.length];
    const onward = request(server.url + incoming.url, only(incoming, 'method headers'));
    onward.on('response', (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers)));
    onward.on('error', () => (response.headersSent ? response.destroy() : response.writeHead(502).end()));
    incoming.pipe(onward).on('finish', () => onSent(server));
  });
  return listen(t, proxy);
}

test('three servers on a Redis Cluster lose nothing when the forwarding one dies and a node restarts', async (t) => {
  const cluster = await redisCluster(t);
  const clock = sharedClock(t, NOON + MINUTE);
  const downstream = await backend(t, () => [200, '"OK"']);
  const servers = [];
  for (const name of ['a', 'b', 'c']) {
    const env = {
      ...clock.env,
      SIGNALFX_TOKEN: name,
      OTEL_EXPORTER_SKETCH_SIGNALFX_ENDPOINT: downstream.endpoint,
    };
    servers.push({ name, ...(await serverProcess(t, ['--store', cluster.url], { env })) });
  }
  let doomed;
  const port = await balancer(t, servers, (server) => server === doomed && setTimeout(server.kill, 2));
  const apps = times(6, (host) => {
    const sink = [statsumSink, dattssSink, otlpSink][host % 3]({ endpoint: `127.0.0.1:${port}` });
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': `web${host}` });
    return instrumented(t, {
      sinks: [sink],
      resource,
      exportIntervalMillis: 100,
      exportTimeoutMillis: 120_000,
    });
  });
  const random = seeded(1);
  const values = [];
  const load = setInterval(() => {
    apps.forEach(({ meter }, host) => {
      const value = Math.ceil(random.latency() * 1000 * (1 + host));
      values.push(value);
      meter.createHistogram('wait').record(value, { route: random.below(10) });
      meter.createCounter('hits').add(1);
      meter.createCounter(`spread${random.below(20)}`).add(1);
    });
  }, 5);
  t.after(() => clearInterval(load));
  const flush = () => Promise.all(apps.map(({ provider }) => provider.forceFlush()));
  const forwarded = () =>
    downstream.requests.flatMap((sent) =>
      sent
        .json()
        .gauge.filter(({ metric }) => metric === 'default.hits.service.name:shop.5m.count')
        .map((point) => ({ ...point, by: sent.headers['x-sf-token'] })),
    );

  for (let window = 0; window < WINDOWS; window++) {
    await sleep(1000);
    if (window === 2) {
      const { by } = await until(() => forwarded()[1]);
      await sleep(200);
      doomed = servers.find(({ name }) => name === by);
      await doomed.ended;
    }
    if (window === 3) {
      await cluster.nodes[1].kill();
      await until(() => apps.some(({ errors }) => /answered 503/.test(errors)));
      await cluster.nodes[1].start();
    }
    if (window === WINDOWS - 1) clearInterval(load);
    await flush();
    if (window === WINDOWS - 1) await Promise.all(apps.map(({ provider }) => provider.shutdown()));
    clock.set(NOON + (5 * window + 6) * MINUTE);
  }

  for (const { query } of servers.filter((server) => server !== doomed)) {
    const [wait] = await query('wait', { q: '0.5,0.99' });
    assert.deepEqual(
      [wait.count, wait.sum, (await query('hits'))[0].sum],
      [values.length, total(values), values.length],
    );
    for (const q of [0.5, 0.99]) assertNear(wait.quantiles[q], exactQuantile(sorted(values), q));
  }
  await until(() => forwarded().length >= WINDOWS, 60_000);
  assert.deepEqual(
    forwarded().map(({ timestamp }) => (timestamp - NOON) / MINUTE),
    times(WINDOWS, (window) => 5 * window + 5),
  );
  assert.equal(total(forwarded().map(({ value }) => value)), values.length);
  assert.notEqual(forwarded().at(-1).by, doomed.name);
  for (const node of cluster.nodes)
    assert.notEqual(cli(node.port, 'keys', '*rows:*default*'), '', 'each node has a part of the project');
});

test('a request that reached only some shards is completed, and counts once', async (t) => {
  const cluster = await redisCluster(t);
  const { url, query, get } = await receiver(t, { store: cluster.url });
  const body = { counters: times(100, (n) => ({ k: `c${n}`, v: 1 })) };
  // With one node out of memory, a request is staged unless its own shard is there, and then fails halfway.
  cli(cluster.nodes[0].port, 'config', 'set', 'maxmemory', '1');
  const ids = times(12, (n) => ({ 'x-statsum-request-id': `id-${n}` }));
  for (const headers of ids) assert.equal((await postStatsum(url, body, headers)).status, 503);
  cli(cluster.nodes[0].port, 'config', 'set', 'maxmemory', '0');
  const sums = async () => new Set((await get('metrics')).metrics.map(({ sum }) => sum));
  await until(async () => (await get('metrics')).metrics.length === 100 && (await sums()).size === 1);
  assert.ok((await query('c0'))[0].sum < 12);
  for (const headers of ids) assert.equal((await postStatsum(url, body, headers)).status, 200);
  assert.deepEqual([...(await sums())], [12]);
});

test('while Redis is down it answers 503, and it recovers by itself', async (t) => {
  const redis = await redisNode(t, ['--requirepass', 'hush@1%']);
  const { url, query, log } = await receiver(t, { store: redis.url.replace('//', '//:hush%401%@') });
  await postStatsum(url, statsumBody);
  await redis.kill();
  assert.deepEqual(
    [(await postStatsum(url, statsumBody)).status, (await call(`${url}/healthz`, 'GET')).status],
    [503, 503],
  );
  await redis.start();
  await until(async () => (await postStatsum(url, statsumBody)).status === 200);
  assert.equal((await query('hits'))[0].sum, 10);
  assert.doesNotMatch(JSON.stringify(log), /hush/);
  await assert.rejects(
    serve({ port: 0, store: redis.url.replace('//', '//:wrong@') }),
    /^Error: cannot use Redis at 127.0.0.1:\d+: (WRONGPASS|ERR invalid password)/,
  );
  await assert.rejects(serve({ port: 0, store: `redis://127.0.0.1:${await freePort()}` }), /ECONNREFUSED/);
});

for (const version of [1, 2]) {
  test(`Redis data of version ${version} opens whole, and a later version is refused`, async (t) => {
    const { port, url } = await redisNode(t);
    const { Redis } = await import('ioredis');
    const client = new Redis(port, '127.0.0.1');
    t.after(() => client.disconnect());
    for (const [key, dump] of Object.entries(
      JSON.parse(readFileSync(new URL(`../fixtures/server-v${version}.redis.json`, import.meta.url))),
    )) {
      await client.restore(key, 0, Buffer.from(dump, 'base64'));
    }
    sharedClock(t, NOON + 10 * MINUTE);
    const server = await receiver(t, { store: url });
    await assertFixtureOpens(server, version);
    await client.set('otel-sketch:version', 3);
    await assert.rejects(
      serve({ port: 0, store: url }),
      /its data is of version 3, and this release reads 2/,
    );
  });
}

for (const [jobs, pattern] of Object.entries({ folding: 'fold*', 'folding and forwarding': 'f*' })) {
  test(`a new store forwards its first window, however late ${jobs} can begin`, async (t) => {
    const redis = await redisNode(t);
    const clock = sharedClock(t, NOON + MINUTE);
    const downstream = await backend(t, () => [200]);
    const start = () =>
      receiver(t, { store: redis.url, forward: [otlpSink({ endpoint: downstream.endpoint })] });

    // A server that died at its start has left nothing but its leases.
    const first = await start();
    await folded(first.url);
    const leases = cli(redis.port, 'keys', `*:lease:${pattern}`).split('\n');
    await first.close();
    cli(redis.port, 'flushall');
    for (const lease of leases) cli(redis.port, 'set', lease, 'another');

    const { url } = await start();
    await postStatsum(url, statsumBody);
    clock.set(NOON + 6 * MINUTE);
    // Time for the forwarder to look at the window while nothing of it is folded.
    await sleep(2500);
    for (const lease of leases) cli(redis.port, 'del', lease);
    const { body } = await until(() => downstream.requests[0]);
    assert.match(String(body), /default\.hits\.5m/);
  });
}

test('a request that reaches its shards in several steps counts once, beside its own retries', async (t) => {
  const { url, query, get } = await receiver(t, { store: (await redisNode(t)).url });
  const body = { counters: times(3500, (n) => ({ k: `k${n}`, v: 1 })) };
  const replies = await Promise.all(times(3, () => postStatsum(url, body, { 'x-statsum-request-id': 'a' })));
  assert.deepEqual(
    replies.map(({ status }) => status),
    [200, 200, 200],
  );
  assert.equal((await get('names')).names.length, 3500);
  for (let n = 0; n < 3500; n += 100) assert.equal((await query(`k${n}`))[0].sum, 1);
});
