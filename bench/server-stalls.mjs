// How long the largest requests within the limits hold up the server's thread, while they are taken, folded,
// forwarded and queried.
import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { redisNode } from '../test/real/redis.mjs';
import { CUMULATIVE_COUNTER, DELTA_COUNTER, MINUTE, NOON, otlpBody } from '../test/support/bodies.mjs';
import { backend, call, sharedClock, until } from '../test/support/harness.mjs';
import { HEAVY, manyBuckets } from '../test/support/heavy.mjs';
import { PROTOBUF, protobufOf } from '../test/support/protobuf.mjs';
import { times } from '../test/support/random.mjs';
import { table } from './measure.mjs';
import { scope, startServer } from './server-kit.mjs';

const PRELOAD = JSON.stringify(fileURLToPath(new URL('stalls-preload.cjs', import.meta.url)));

const otlp = (body) => ({ method: 'POST', path: '/v1/metrics', body });
const points = (count, more) => times(count, (id) => ({ asDouble: 1, ...more(id) }));
const byId = (id) => ({ attributes: { id: String(id) } });

/** Each gives requests that are sent at once, and the name of a metric that they have. */
const LOADS = {
  '100,000 names': () => {
    const body = { counters: times(100_000, (n) => ({ k: `k${n}`, v: 1 })) };
    return ['k7', [{ method: 'POST', path: '/v1/project/default', body }]];
  },
  '40,000 series of one counter': () => [
    'c',
    [otlp(otlpBody('c', 'sum', DELTA_COUNTER, points(40_000, byId)))],
  ],
  '45,000 running totals, each with its own start': () => {
    const totals = points(45_000, (id) => ({ ...byId(id), start: Date.now() - MINUTE - id }));
    const body = protobufOf(otlpBody('c', 'sum', CUMULATIVE_COUNTER, totals));
    return ['c', [{ ...otlp(body), headers: PROTOBUF }]];
  },
  'one gauge of 15,000 processes': () => {
    const ofProcess = (id) =>
      otlpBody('g', 'gauge', {}, [{ asDouble: id }], { 'service.instance.id': `p${id}` }).resourceMetrics[0];
    return ['g', [otlp({ resourceMetrics: times(15_000, ofProcess) })]];
  },
  'two bodies of 7 million buckets': () => ['wide0', times(2, (sender) => manyBuckets(sender, 1 + sender))],
  'twelve bodies that swell when decoded': () => {
    const sound = otlp(otlpBody('c', 'sum', DELTA_COUNTER, points(1, byId)));
    return ['c', [sound, ...Object.values(HEAVY).map((make) => make())]];
  },
};

async function sendUntilAnswered(url, { method, path, body, headers }) {
  await until(async () => (await call(url + path, method, body, headers)).status !== 503, 120_000);
}

async function longestStall(t, load, store) {
  const clock = sharedClock(t, NOON + 2 * MINUTE);
  const downstream = await backend(t, () => [200]);
  const server = await startServer(t, {
    store,
    flags: ['--forward', 'otlp'],
    env: {
      ...clock.env,
      NODE_OPTIONS: `${clock.env.NODE_OPTIONS} --max-old-space-size=512 --require ${PRELOAD}`,
      OTEL_EXPORTER_OTLP_ENDPOINT: downstream.endpoint,
    },
  });
  let signals = 0;
  const stallSinceLast = async () => {
    server.signal('SIGUSR2');
    return Number((await server.printed(new RegExp(`stall ${++signals}: (\\S+)`)))[1]);
  };
  const [name, requests] = load();
  await stallSinceLast();
  await Promise.all(requests.map((request) => sendUntilAnswered(server.url, request)));
  await server.settle();
  clock.set(NOON + 6 * MINUTE);
  await until(() => downstream.requests.length > 0, 120_000);
  await until(async () => (await server.own('forwarding_lag_seconds{sink="otlp"}')) === 0, 300_000);
  assert.equal((await server.query(name)).length, 1);
  const stall = await stallSinceLast();
  await server.stop();
  return stall;
}

export async function stalls() {
  const rows = [];
  for (const [name, load] of Object.entries(LOADS)) {
    const row = [name];
    for (const usesRedis of [false, true]) {
      const t = scope();
      const store = usesRedis ? (await redisNode(t)).url : undefined;
      row.push(await longestStall(t, load, store).finally(t.end));
    }
    rows.push(row);
  }
  table('The longest stall, ms', ['load', 'SQLite', 'Redis'], rows);
  const value = Math.max(...rows.flatMap((row) => row.slice(1)));
  return [{ measure: 'the longest stall under the largest requests', value, unit: ' ms', must: 100 }];
}
