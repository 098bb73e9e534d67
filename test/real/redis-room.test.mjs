import assert from 'node:assert/strict';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { serve } from 'otel-sketch/server';
import { MINUTE, NOON, postStatsum, statsumBody } from '../support/bodies.mjs';
import {
  assertDeletingMakesRoom,
  assertRecovers,
  fill,
  healthOf,
  SHORT_RETENTION,
} from '../support/filling.mjs';
import { backend, listen, receiver, serverProcess, sharedClock, until } from '../support/harness.mjs';
import { cli, redisNode } from './redis.mjs';

test('at maxmemory a server starts, answers queries, and recovers when data expires', async (t) => {
  const redis = await redisNode(t, ['--maxmemory', '3mb']);
  const clock = sharedClock(t, NOON + MINUTE);
  const options = { store: redis.url, retention: SHORT_RETENTION };
  const first = await receiver(t, options);
  const taken = await fill(first.url, /Redis is full, at its maxmemory: raise that/);
  assert.equal(first.log.filter(({ code }) => code === 'StoreFull').length, 1);
  await first.close();

  const second = await receiver(t, options);
  // The request that found it full may have been staged, and is then completed.
  assert.ok((await second.query('hits'))[0].sum >= taken);
  await assertRecovers(second, clock, taken);
});

test('deleting a runaway metric makes room in a full Redis', async (t) => {
  const redis = await redisNode(t, ['--maxmemory', '4mb']);
  await assertDeletingMakesRoom(await receiver(t, { store: redis.url }));
});

test('a full Redis still folds and forwards, and takes data of version 1 over', async (t) => {
  const redis = await redisNode(t);
  const clock = sharedClock(t, NOON + 4 * MINUTE);
  const downstream = await backend(t, () => [200, '"OK"']);
  const env = {
    ...clock.env,
    SIGNALFX_TOKEN: 'token',
    OTEL_EXPORTER_SKETCH_SIGNALFX_ENDPOINT: downstream.endpoint,
  };
  const first = await serverProcess(t, ['--store', redis.url], { env });
  await until(() => cli(redis.port, 'keys', '*:sealed').split('\n').length === 16);
  await postStatsum(first.url, statsumBody);
  await first.kill();
  cli(redis.port, 'set', 'otel-sketch:version', '1');
  cli(redis.port, 'config', 'set', 'maxmemory', '1');

  const { url } = await serverProcess(t, ['--store', redis.url], { env });
  assert.equal((await healthOf(url)).json().code, 'StoreFull');
  clock.set(NOON + 6 * MINUTE);
  const sent = await until(() => downstream.requests[0], 60_000);
  assert.equal(sent.json().gauge.find(({ metric }) => metric === 'default.hits.5m.count').value, 5);
  cli(redis.port, 'config', 'set', 'maxmemory', '0');
  await until(async () => (await healthOf(url)).status === 200);
});

test('a Redis that would evict windows is not filled that far', async (t) => {
  const redis = await redisNode(t, ['--maxmemory-policy', 'allkeys-lru']);
  const { url, query, log } = await receiver(t, { store: redis.url });
  assert.match(log[0].message, /may lose data: .* noeviction/);
  await postStatsum(url, statsumBody);
  cli(redis.port, 'setrange', 'ballast', String(40e6), 'x');
  const used = Number(/used_memory:(\d+)/.exec(cli(redis.port, 'info', 'memory'))[1]);
  await until(() => !/aof_buffer_length:[1-9]/.test(cli(redis.port, 'info', 'persistence')));
  cli(redis.port, 'config', 'set', 'maxmemory', String(Math.round(used * 1.05)));
  await until(async () => (await healthOf(url)).status === 503);
  assert.match((await postStatsum(url, statsumBody)).json().message, /allkeys-lru would evict stored data/);
  cli(redis.port, 'del', 'ballast');
  await until(async () => (await postStatsum(url, statsumBody)).status === 200);
  assert.equal((await query('hits'))[0].sum, 10);
});

test('a staged request that cannot be read is set aside, and holds up no other', async (t) => {
  const redis = await redisNode(t);
  cli(redis.port, 'hset', 'otel-sketch:{18}:staged', 'shop broken', 'not a list of pieces');
  cli(redis.port, 'zadd', 'otel-sketch:{18}:staged-at', '1', 'shop broken', '2', 'shop lost');
  const { log } = await receiver(t, { store: redis.url });
  await until(() => cli(redis.port, 'keys', '*:staged*') === '');
  assert.equal(cli(redis.port, 'hkeys', 'otel-sketch:{18}:damaged'), 'shop broken');
  assert.match(log[0].message, /a staged request cannot be read/);
});

test('a Redis that is too old is refused at the start', async (t) => {
  const redis = await redisNode(t);
  const withOldVersion = (reply) =>
    String(reply).replace(/(?<=redis_version:)[\d.]+/, (version) => '4.0.'.padEnd(version.length, '1'));
  const proxy = createServer((client) => {
    const onward = connect(redis.port, '127.0.0.1').on('error', () => {});
    client.on('error', () => {}).pipe(onward);
    onward.on('data', (reply) => client.write(withOldVersion(reply)));
  });
  const store = `redis://127.0.0.1:${await listen(t, proxy)}`;
  await assert.rejects(serve({ port: 0, store }), /it is Redis 4\.0\.1+, and the oldest that works is 5\.0/);
  assert.equal(cli(redis.port, 'dbsize'), '0');
});
