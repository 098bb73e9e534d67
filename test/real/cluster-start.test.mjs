// A server that starts while its Redis Cluster is not whole.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { countAt } from '../support/bodies.mjs';
import { receiver, until } from '../support/harness.mjs';
import { redisCluster } from './redis.mjs';

test('a server that starts while the cluster is coming back waits, and then serves', {
  timeout: 60_000,
}, async (t) => {
  const cluster = await redisCluster(t);
  await Promise.all(cluster.nodes.map((node) => node.kill()));
  // A node that has just started reports the cluster as failed for two seconds.
  await Promise.all(cluster.nodes.map((node) => node.start()));
  const server = await receiver(t, { store: cluster.url });
  await until(async () => (await countAt(server.url, 'c', Date.now(), 0)).status === 200);
  await countAt(server.url, 'c', Date.now(), 7);
  assert.equal((await server.query('c'))[0].sum, 7);
});
