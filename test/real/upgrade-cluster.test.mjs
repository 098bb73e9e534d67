// Servers of the release and of this build must never work on one Redis together.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { folded, postStatsum, statsumBody } from '../support/bodies.mjs';
import { times } from '../support/random.mjs';
import { cli, redisCluster, redisNode } from './redis.mjs';
import { CURRENT, launch, listening, RELEASED, serverOf, withRelease } from './upgrade-kit.mjs';

test(
  'this server leaves a Redis Cluster alone until the released servers have stopped',
  withRelease,
  async (t) => {
    const { url, nodes } = await redisCluster(t);
    const version = () => cli(nodes[0].port, '-c', 'get', 'otel-sketch:version');
    const old = await serverOf(t, RELEASED, ['--store', url]);
    await folded(old.url);
    const waiting = times(2, () => launch(t, CURRENT, ['--store', url]));
    for (const { printed } of waiting)
      await printed(/waiting for the servers of the previous release to stop/);
    await postStatsum(old.url, statsumBody);
    await folded(old.url);
    await folded(old.url);
    assert.deepEqual([version(), ...waiting.map(({ output }) => output.stdout)], ['1', '', '']);

    await postStatsum(old.url, statsumBody);
    old.child.kill('SIGTERM');
    for (const server of await Promise.all(waiting.map(listening)))
      assert.equal((await server.query('hits'))[0].sum, 10);
    assert.equal(version(), '2');
  },
);

test('it gives up with the cause if a released server stays', withRelease, async (t) => {
  const { url } = await redisNode(t);
  await folded((await serverOf(t, RELEASED, ['--store', url])).url);
  const { code, stderr } = await launch(t, CURRENT, ['--store', url]).ended;
  assert.equal(code, 1);
  assert.match(stderr, /a server of the previous release still uses it/);
});

test(
  'a released server that was frozen during the upgrade is reported when it wakes',
  withRelease,
  async (t) => {
    const { url } = await redisNode(t);
    const old = await serverOf(t, RELEASED, ['--store', url]);
    await folded(old.url);
    old.child.kill('SIGSTOP');
    const server = await serverOf(t, CURRENT, ['--store', url]);
    old.child.kill('SIGCONT');
    await server.printed(/a server of the previous release still uses it/);
  },
);
