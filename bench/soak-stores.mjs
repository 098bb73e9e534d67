// The stores of the soak: how each is started, disturbed and weighed.
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { redisCluster } from '../test/real/redis.mjs';
import { call, scratch } from '../test/support/harness.mjs';
import { total } from '../test/support/numbers.mjs';
import { seeded } from '../test/support/random.mjs';

async function sqlite(t) {
  return {
    flags: ['--data', scratch(t)],
    servers: 1,
    disturb: async () => [],
    endDay: async () => {},
    /** The database with its free pages. The write-ahead log, of up to 17 MB, would hide any growth. */
    async bytes({ url }) {
      const { text } = await call(`${url}/metrics?project=none`, 'GET');
      return Number(/^otel_sketch_server_store_bytes (.*)/m.exec(text)[1]);
    },
  };
}

/** Moves a slot a few keys at a time, so that requests meet it while it is on two nodes. */
async function moveSlot(slot, from, to, all) {
  const [fromId, toId] = [await from.cluster('MYID'), await to.cluster('MYID')];
  await to.cluster('SETSLOT', slot, 'IMPORTING', fromId);
  await from.cluster('SETSLOT', slot, 'MIGRATING', toId);
  for (;;) {
    const keys = await from.cluster('GETKEYSINSLOT', slot, 20);
    if (keys.length === 0) break;
    await from.migrate('127.0.0.1', to.options.port, '', 0, 60_000, 'KEYS', ...keys);
    await sleep(50);
  }
  for (const node of new Set([to, from, ...all])) await node.cluster('SETSLOT', slot, 'NODE', toId);
}

/** These expire within minutes by Redis's own clock, which the soak cannot move. */
const SHORT_LIVED = /:(request:|lease:|appended$)/;

async function redis(t) {
  const cluster = await redisCluster(t);
  const clients = cluster.nodes.map(({ port }) => new Redis(port, '127.0.0.1').on('error', () => {}));
  for (const client of clients) t.after(() => client.disconnect());
  const random = seeded(1);
  const keysOfAll = async (pattern) =>
    (
      await Promise.all(
        clients.map(async (client) => (await client.keys(pattern)).map((key) => ({ client, key }))),
      )
    ).flat();

  return {
    flags: ['--store', cluster.url],
    servers: 2,
    /** Runs beside a day's traffic, and says what it did. */
    async disturb(day) {
      if (day % 10 === 7) {
        const node = random.pick(cluster.nodes);
        await sleep(200);
        await node.kill();
        await node.start();
        return ['a Redis node killed'];
      }
      if (day % 2 === 1) return [];
      const { client, key } = random.pick(await keysOfAll('*:rows:*default wait'));
      const target = random.pick(clients.filter((other) => other !== client));
      await moveSlot(await client.cluster('KEYSLOT', key), client, target, clients);
      return ['a slot moved'];
    },
    /** A dead server's hold on these jobs would last for days of simulated time. */
    async endDay() {
      for (const job of ['expire', 'fold *'])
        for (const { client, key } of await keysOfAll(`*:lease:${job}`)) await client.del(key);
    },
    async bytes() {
      const kept = (await keysOfAll('*')).filter(({ key }) => !SHORT_LIVED.test(key));
      return total(
        await Promise.all(kept.map(({ client, key }) => client.memory('USAGE', key, 'SAMPLES', 0))),
      );
    },
  };
}

export const STORES = { sqlite, redis };
