// `npm run bench:server [-- part ...]`, with durability on. docs/performance.md has the method.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { cli, redisNode } from '../test/real/redis.mjs';
import { clientOf } from '../test/support/harness.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { figure, machine, median, table } from './measure.mjs';
import { capture, post, startPinned, startServer } from './server-kit.mjs';
import { seriesAttributes } from './workload.mjs';

const { latency } = seeded(1);
const rows = [];
const countOf = async ({ url }, name, range) => (await clientOf(url).query(name, range))[0].count;

/** Records `values` into each of `series` series, which are spread over `metrics` metrics. */
const filling = (series, metrics, values) => (meter) => {
  for (let one = 0; one < series; one++) {
    const histogram = meter.createHistogram(`m${one % metrics}`, { unit: 's' });
    const attributes = seriesAttributes(Math.floor(one / metrics));
    for (let n = 0; n < values; n++) histogram.record(latency(), attributes);
  }
};

async function fleet(hosts, flush) {
  const requests = [];
  for (let host = 0; host < hosts; host++) requests.push(...(await capture(`host${host}`, [flush])));
  return requests;
}

const parts = {
  async raw() {
    const REQUESTS = 4000;
    // Milliseconds with three decimals.
    const bodies = times(16, () => ({
      headers: { 'content-type': 'application/json' },
      body: Buffer.from(
        JSON.stringify({
          counters: times(100, (n) => ({ k: `app.counter${n}`, v: n })),
          measures: times(100, (n) => ({
            k: `app.measure${n}`,
            v: times(100, () => Number((latency() * 1000).toFixed(3))),
          })),
        }),
      ),
    }));
    const [bare, ours] = [await startPinned(['bench/bare-server.mjs']), await startServer()];
    const rates = new Map([
      [bare, []],
      [ours, []],
    ]);
    for (let round = 0; round < 5; round++) {
      for (const [server, found] of rates)
        found.push(REQUESTS / (await post(server.url, REQUESTS, (n) => bodies[n % 16])));
    }
    assert.equal(await countOf(ours, 'app.measure7'), 5 * REQUESTS * 100);
    const [ofBare, ofOurs] = [...rates.values()].map(median);
    rows.push([
      'raw statsum JSON, requests a second',
      `${figure(ofOurs)}: ${figure((100 * ofOurs) / ofBare)}% of a bare server's ${figure(ofBare)}`,
    ]);
    await Promise.all([bare.stop(), ours.stop()]);
  },

  async sketches(redis) {
    const REQUESTS = 10_000;
    const requests = await fleet(100, filling(100, 10, 100));
    const server = await startServer(redis?.url);
    const seconds = await post(server.url, REQUESTS, (n) => requests[n % 100]);
    const cpuSeconds = await server.settle();
    assert.equal(await countOf(server, 'm7'), REQUESTS * 10 * 100);
    rows.push(['sketches a second, accepted', (REQUESTS * 100) / seconds]);
    rows.push(['sketches a second of CPU, folding included', (REQUESTS * 100) / cpuSeconds]);
    if (!redis) rows.push(['bytes a sketch on the wire', requests[0].body.length / 100]);
    else
      rows.push([
        "sketches a second of Redis's CPU",
        (REQUESTS * 100) / (redis.info('used_cpu_user') + redis.info('used_cpu_sys')),
      ]);
    await server.stop();
  },

  async memory() {
    const requests = await fleet(1000, filling(100, 10, 25));
    const server = await startServer();
    // Each host flushes every 5 s, for 100 s.
    const began = performance.now();
    const paced = (n) => sleep(Math.max(0, began + n * 5 - performance.now()), requests[n % 1000]);
    const seconds = await post(server.url, 20_000, paced);
    await server.settle();
    assert.deepEqual(
      [await server.own('live_series'), await countOf(server, 'm7')],
      [100_000, 20_000 * 10 * 25],
    );
    rows.push([
      `peak resident MB with 100,000 live series at ${figure(2e6 / seconds)} sketches a second`,
      server.peakBytes() / 1e6,
    ]);
    await server.stop();
  },

  async query(redis) {
    const realNow = Date.now;
    const atWindow = (window) => (meter) => {
      Date.now = () => realNow() - (287 - window) * 300_000;
      filling(1000, 1, 100)(meter);
    };
    const requests = await capture('host', times(288, atWindow));
    Date.now = realNow;
    const server = await startServer(redis?.url);
    await post(server.url, 288, (n) => requests[n], 1);
    await server.settle();
    const timings = [];
    for (let round = 0; round < 5; round++) {
      const began = performance.now();
      assert.equal(await countOf(server, 'm0', { from: '-1450m', q: 0.99 }), 288 * 1000 * 100);
      timings.push(performance.now() - began);
    }
    rows.push([
      "a day's p99 over 1,000 series, ms",
      `${figure(median(timings))} (the first time ${figure(timings[0])})`,
    ]);
    rows.push(['bytes stored a series and day', (redis?.info('used_memory') ?? server.diskBytes()) / 1000]);
    await server.stop();
  },

  /** Needs redis-server, so it runs only when it is named. */
  async redis() {
    for (const part of [parts.sketches, parts.query]) {
      const cleanups = [];
      const node = await redisNode({ after: (cleanup) => cleanups.unshift(cleanup) });
      await part({
        ...node,
        info: (field) => Number(new RegExp(`^${field}:(\\S+)`, 'm').exec(cli(node.port, 'info'))[1]),
      });
      for (const cleanup of cleanups) await cleanup();
    }
  },
};

console.log(machine());
for (const name of process.argv.length > 2 ? process.argv.slice(2) : ['raw', 'sketches', 'memory', 'query'])
  await parts[name]();
table('otel-sketch serve, on one core', ['measure', 'result'], rows);
