// What the fleet of docs/server.md needs in Redis. Rows of its size are stored and weighed; only their number is arithmetic.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { Redis } from 'ioredis';
import { Sketch } from 'otel-sketch';
import { redisNode } from '../test/real/redis.mjs';
import { MINUTE, NOON } from '../test/support/bodies.mjs';
import { sharedClock } from '../test/support/harness.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { table } from './measure.mjs';
import { batchesOf, filling, post, requestAt, startServer } from './server-kit.mjs';

const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const RESOLUTIONS = [MINUTE, 5 * MINUTE, HOUR];

const SERVICES = 100;
const HOSTS_A_SERVICE = 100;
const SERIES = 100;
/** 100 values in each flush, every 5 s. */
const VALUES_A_HOST_MINUTE = 1200;
/** 2,000 requests a second, each remembered for 15 minutes. */
const REQUEST_IDS = 2000 * 900;
const MINUTES_STORED = 120;

/** Stores two hours of one service's series, and gives the bytes of each window with its indexes, and of all else. */
async function weigh(t, valuesAMinute) {
  // Short sets are packed more tightly than the long ones of a full store.
  const node = await redisNode(t, ['--zset-max-listpack-entries', '0', '--hash-max-listpack-entries', '0']);
  const clock = sharedClock(t, NOON);
  const server = await startServer(t, {
    store: node.url,
    env: clock.env,
    flags: ['--resource-attributes', 'service.name'],
  });
  const { latency } = seeded(1);
  const minutes = times(MINUTES_STORED, () => {
    const sketch = new Sketch();
    for (let n = 0; n < valuesAMinute; n++) sketch.add(latency());
    return { sketch, count: sketch.count, sum: sketch.sum, min: sketch.min, max: sketch.max };
  });
  const hosts = await batchesOf(HOSTS_A_SERVICE, filling(SERIES, 10, 1));
  for (let minute = 0; minute < MINUTES_STORED; minute++) {
    const { source, aggregates } = hosts[minute % HOSTS_A_SERVICE];
    const filled = aggregates.map((each, series) => ({
      ...each,
      ...minutes[(minute + series) % MINUTES_STORED],
    }));
    const end = NOON + (minute + 1) * MINUTE;
    clock.set(end + 1000);
    await post(server.url, 1, () => requestAt({ source, aggregates: filled }, end - MINUTE, end), 1);
  }
  await server.settle();
  assert.equal((await server.query('m7', { from: '-3h' }))[0].count, 10 * MINUTES_STORED * valuesAMinute);

  const redis = new Redis(node.port, '127.0.0.1');
  const weights = { windows: RESOLUTIONS.map(() => 0), requestId: 0, rest: 0 };
  for (const key of await redis.keys('*')) {
    const bytes = await redis.memory('USAGE', key, 'SAMPLES', 0);
    const resolution = Number(/:(?:rows|starts|dues?):(\d+)/.exec(key)?.[1]);
    if (resolution > 0)
      weights.windows[RESOLUTIONS.indexOf(resolution)] += (bytes * resolution) / (MINUTES_STORED * MINUTE);
    else if (key.includes(':request:')) weights.requestId = bytes;
    else weights.rest += bytes;
  }
  redis.disconnect();
  await t.end();
  assert.ok(weights.windows.every((bytes) => bytes > 0));
  return weights;
}

/** The GB of one service's windows. Expiry goes by whole hours, and keeps up to two more than is asked. */
function windowsGb({ windows }, retention) {
  return (
    windows.reduce((sum, bytes, at) => sum + (bytes * (retention[at] + 2 * HOUR)) / RESOLUTIONS[at], 0) / 1e9
  );
}

export async function sizing(t) {
  const goal = {
    measure: 'Redis for the fleet of 10,000 hosts, from measured rows',
    unit: ' GB',
    must: 130,
    aim: 50,
  };
  if (spawnSync('redis-server', ['--version']).error)
    return [{ ...goal, skipped: 'redis-server is not installed' }];

  const ofService = await weigh(t, HOSTS_A_SERVICE * VALUES_A_HOST_MINUTE);
  const ofHost = await weigh(t, VALUES_A_HOST_MINUTE);
  table(
    'Bytes in Redis for one series in one window',
    ['of', '1 minute', '5 minutes', '1 hour'],
    [
      ['a service', ...ofService.windows.map((bytes) => bytes / SERIES)],
      ['a host', ...ofHost.windows.map((bytes) => bytes / SERIES)],
    ],
  );
  const fleetGb = (retention) =>
    SERVICES * windowsGb(ofService, retention) +
    (SERVICES * ofService.rest + REQUEST_IDS * ofService.requestId) / 1e9;
  const hostsGb = (kept) =>
    SERVICES * HOSTS_A_SERVICE * windowsGb(ofHost, [Math.min(kept, 6 * HOUR), kept, kept]);
  const value = fleetGb([6 * HOUR, 8 * DAY, 90 * DAY]);
  table(
    'Redis for 10,000 hosts',
    ['retention', 'GB'],
    [
      ['the default', value],
      ['1m=6h,5m=2d,1h=30d', fleetGb([6 * HOUR, 2 * DAY, 30 * DAY])],
      ['1m=1h,5m=6h,1h=7d', fleetGb([HOUR, 6 * HOUR, 7 * DAY])],
      ["each host's own series for 1h, besides", hostsGb(HOUR)],
      ["each host's own series for 1d, besides", hostsGb(DAY)],
    ],
  );
  return [{ ...goal, value }];
}
