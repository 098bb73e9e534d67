// `npm run bench:server [-- part ...]`, with durability on. docs/performance.md has the method.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { cli, redisNode } from '../test/real/redis.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { figure, machine, median, table } from './measure.mjs';
import { GOALS } from './server-goals.mjs';
import { capture, filling, fleet, post, scope, startPinned, startServer } from './server-kit.mjs';

const { latency } = seeded(1);
const rows = [];
const countOf = async ({ query }, name, range) => (await query(name, range))[0].count;

const parts = {
  async raw(t) {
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
    const [bare, ours] = [await startPinned(t, ['bench/bare-server.mjs']), await startServer(t)];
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
  },

  async sketches(t, redis) {
    const REQUESTS = 10_000;
    const requests = await fleet(100, filling(100, 10, 100));
    const server = await startServer(t, { store: redis?.url });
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
  },

  async memory(t) {
    const requests = await fleet(1000, filling(100, 10, 25));
    const server = await startServer(t);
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
  },

  async query(t, redis) {
    const realNow = Date.now;
    const record = filling(1000, 1, 100);
    const atWindow = (window) => (meter) => {
      Date.now = () => realNow() - (287 - window) * 300_000;
      record(meter);
    };
    const requests = await capture('host', times(288, atWindow));
    Date.now = realNow;
    const server = await startServer(t, { store: redis?.url });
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
  },

  async redis(t) {
    for (const part of [parts.sketches, parts.query]) {
      const node = await redisNode(t);
      const info = (field) => Number(new RegExp(`^${field}:(\\S+)`, 'm').exec(cli(node.port, 'info'))[1]);
      await part(t, { ...node, info });
      await t.end();
    }
  },
};

const known = [...Object.keys(parts), ...Object.keys(GOALS)];
const named = process.argv.slice(2).flatMap((name) => (name === 'goals' ? Object.keys(GOALS) : name));
if (!named.every((name) => known.includes(name))) {
  console.error(`The parts are ${known.join(', ')} and goals.`);
  process.exit(2);
}

console.log(machine());
const goals = [];
for (const name of named.length > 0 ? named : known.filter((each) => each !== 'redis')) {
  const t = scope();
  try {
    if (name in GOALS) goals.push(...(await GOALS[name](t)));
    else await parts[name](t);
  } finally {
    await t.end();
  }
}

function goalRow({ measure, value, unit = '', must, aim, isHigherBetter, skipped }) {
  const shown = (number) => (number === undefined ? '' : figure(number) + unit);
  const reaches = (goal) => (isHigherBetter ? value >= goal : value <= goal);
  if (skipped) return [measure, '', shown(must), shown(aim), `not run: ${skipped}`];
  if (!reaches(must)) process.exitCode = 1;
  const verdict = reaches(aim) ? 'the aim' : reaches(must) ? 'the must' : 'MISSED';
  return [measure, shown(value), shown(must), shown(aim), verdict];
}

if (rows.length > 0) table('otel-sketch serve, on one core', ['measure', 'result'], rows);
if (goals.length > 0)
  table('Goals', ['measure', 'result', 'must reach', 'aim', 'reached'], goals.map(goalRow));
