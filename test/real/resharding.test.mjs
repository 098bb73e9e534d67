import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { CUMULATIVE_COUNTER, postOtlp, postStatsum } from '../support/bodies.mjs';
import { call, receiver, run, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { redisCluster } from './redis.mjs';

const METRICS = 40;
const body = { counters: times(METRICS, (n) => ({ k: `c${n}`, v: 1 })) };

async function connectTo(t, { nodes }) {
  const clients = nodes.map(({ port }) => new Redis(port, '127.0.0.1').on('error', () => {}));
  t.after(() => clients.map((client) => client.disconnect()));
  const ids = await Promise.all(clients.map((client) => client.cluster('MYID')));
  return nodes.map(({ port }, at) => ({ port, id: ids[at], client: clients[at] }));
}

function allFolded(nodes) {
  const unfolded = () => Promise.all(nodes.map(({ client }) => client.keys('*:pieces:*')));
  return until(async () => (await unfolded()).flat().length === 0, 120_000);
}

/** Moves a slot as `redis-cli` does, but stops at each stage: before any key has moved, halfway, and after all. */
async function moveSlot(slot, from, to, atEachStage) {
  const keysLeft = () => from.client.cluster('GETKEYSINSLOT', slot, 100_000);
  const migrate = (keys) => from.client.migrate('127.0.0.1', to.port, '', 0, 30_000, 'KEYS', ...keys);
  await to.client.cluster('SETSLOT', slot, 'IMPORTING', from.id);
  await from.client.cluster('SETSLOT', slot, 'MIGRATING', to.id);
  await atEachStage();
  await migrate((await keysLeft()).filter((_, at) => at % 2 === 0));
  await to.client.script('FLUSH');
  await atEachStage();
  for (let keys = await keysLeft(); keys.length > 0; keys = await keysLeft()) await migrate(keys);
  await atEachStage();
  for (const { client } of [to, from]) await client.cluster('SETSLOT', slot, 'NODE', to.id);
}

test('a cluster is resharded under load, with right answers or 503 and exact totals', async (t) => {
  const cluster = await redisCluster(t);
  const nodes = await connectTo(t, cluster);
  const servers = [await receiver(t, { store: cluster.url }), await receiver(t, { store: cluster.url })];
  const counts = { begun: 0, acknowledged: 0, total: 0, refused: 0, answers: 0 };
  let [isLoading, turn] = [true, 0];
  t.after(() => (isLoading = false));
  const nextUrl = () => servers[turn++ % servers.length].url;
  const isAnswered = ({ status, text }) => {
    assert.ok([200, 503].includes(status), text);
    if (status === 503) counts.refused++;
    return status === 200;
  };
  const deliver = (send) => until(async () => isAnswered(await send(nextUrl())), 120_000);
  const count = async () => {
    const id = { 'x-statsum-request-id': `id-${counts.begun++}` };
    await deliver((url) => postStatsum(url, body, id));
    counts.acknowledged++;
  };
  const start = Date.now();
  const report = () => {
    const point = { start, end: Date.now(), asDouble: ++counts.total };
    return deliver((url) => postOtlp(url, 'total', 'sum', CUMULATIVE_COUNTER, [point]));
  };
  const ask = async () => {
    const least = counts.acknowledged;
    const answer = await call(`${nextUrl()}/api/v1/query?name=c${turn % METRICS}`, 'GET');
    if (!isAnswered(answer)) return;
    const sum = answer.json().series[0]?.sum ?? 0;
    assert.ok(sum >= least && sum <= counts.begun, `${sum} is not within ${least} and ${counts.begun}`);
    counts.answers++;
  };
  await count();
  await allFolded(nodes);
  const load = Promise.all(
    [count, count, report, ask, ask].map(async (step) => {
      for (; isLoading; await sleep(20)) await step();
    }),
  );

  // The first shard has the notes too.
  for (const tag of ['18', '5x']) {
    const slot = await nodes[0].client.cluster('KEYSLOT', `{${tag}}`);
    await moveSlot(slot, nodes[0], nodes[1], () => Promise.race([load, sleep(1500)]));
    assert.ok((await nodes[1].client.cluster('COUNTKEYSINSLOT', slot)) > 0);
  }
  const views = () => Promise.all(nodes.map(({ client }) => client.cluster('SLOTS')));
  const owners = (view) => view.map(([first, last, [, port]]) => `${first}-${last} ${port}`).sort();
  await until(async () => new Set((await views()).map((view) => String(owners(view)))).size === 1);
  // Those two slots are now the second node's first.
  const flags = { from: nodes[1].id, to: nodes[2].id, slots: '2' };
  const reshard = ['--cluster', 'reshard', `127.0.0.1:${nodes[0].port}`, '--cluster-yes'];
  const named = Object.entries(flags).flatMap(([flag, value]) => [`--cluster-${flag}`, value]);
  const { code, stdout } = await run(t, [...reshard, ...named], { command: 'redis-cli' });
  assert.equal(code, 0, stdout.slice(-500));
  assert.match(stdout, /Moving slot \d+ from .*\.$/m);
  isLoading = false;
  await load;

  assert.ok(counts.refused > 0 && counts.answers > 0);
  await allFolded(nodes);
  for (const { get } of servers) {
    const { metrics } = await get('metrics');
    assert.deepEqual(Object.fromEntries(metrics.map(({ name, sum }) => [name, sum])), {
      ...Object.fromEntries(body.counters.map(({ k }) => [k, counts.acknowledged])),
      total: counts.total,
    });
  }
});
