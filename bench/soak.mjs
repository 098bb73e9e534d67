// `npm run soak [-- sqlite|redis]`: 30 simulated days of churn, restarts and resharding. It fails unless the totals
// are exact and memory and storage are level. docs/performance.md has the method.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { folded, MINUTE, NOON } from '../test/support/bodies.mjs';
import {
  backend,
  CLI,
  call,
  clientOf,
  freePort,
  sharedClock,
  start,
  until,
} from '../test/support/harness.mjs';
import { assertNear, exactQuantile, sorted, total } from '../test/support/numbers.mjs';
import { times } from '../test/support/random.mjs';
import { figure } from './measure.mjs';
import { scope } from './server-kit.mjs';
import { Fleet } from './soak-fleet.mjs';
import { STORES } from './soak-stores.mjs';

const HOUR = 60 * MINUTE;
const DAYS = 30;
const HOURS_A_REPORT = 6;
/** Short, so that the store is full after a week. */
const RETENTION = ['--retention', '1m=2h,5m=2d,1h=5d', '--host-retention', '1d'];
/** A restart would hide a leak, so the first server runs unbroken from this day on. */
const LAST_RESTART_OF_FIRST = 9;
/** The days that are compared, and by how much the later ones may be larger. */
const LEVEL = { early: [14, 18], late: [26, 30], memory: 1.1, resident: 1.25, storage: 1.1 };
const PATIENCE_MILLIS = 180_000;

/** A server that keeps its port over restarts. */
async function restartable(t, flags, env) {
  const port = await freePort();
  const args = [
    '--expose-gc',
    '--require',
    './bench/soak-preload.cjs',
    CLI,
    'serve',
    '--port',
    port,
    ...flags,
  ];
  let running;
  const launch = () => {
    running = start(t, args, { env });
    return running.printed(/listening/, PATIENCE_MILLIS);
  };
  await launch();
  return {
    ...clientOf(`http://127.0.0.1:${port}`),
    log: () => running.output.stderr,
    async restart(signal) {
      running.child.kill(signal);
      await running.ended;
      await launch();
    },
    async memory() {
      running.output.stdout = '';
      running.child.kill('SIGUSR2');
      const [, memory, resident] = await running.printed(/memory (\d+) (\d+)\n/, PATIENCE_MILLIS);
      return { memory: Number(memory), resident: Number(resident) };
    },
  };
}

/** Stands in for SignalFx, which keeps one value for a gauge at a time. A resend after a crash must be equal. */
async function downstream(t) {
  const points = new Map();
  const conflicts = [];
  const { endpoint, requests } = await backend(t, (request) => {
    for (const { metric, timestamp, value } of request.json().gauge) {
      const key = `${metric} ${timestamp}`;
      if (points.has(key) && points.get(key) !== value) conflicts.push(key);
      if (metric.includes('.count')) points.set(key, value);
    }
    requests.length = 0;
    return [200, '"OK"'];
  });
  const totalOf = (name, window) =>
    total(
      [...points].flatMap(([key, value]) =>
        key.startsWith(`default.${name}.`) && key.includes(`.${window}.count `) ? value : [],
      ),
    );
  return { endpoint, conflicts, totalOf };
}

async function assertExact(server, fleet) {
  const scraped = (await call(`${server.url}/metrics`, 'GET')).text.split('\n');
  const scrapedTotal = (name) =>
    total(
      scraped.filter((line) => line.startsWith(`${name}{`)).map((line) => Number(line.split(' ').at(-1))),
    );
  for (const [name, sent] of Object.entries(fleet.totals))
    assert.equal(scrapedTotal(`${name}_total`), sent, `${name} on /metrics`);
  assert.deepEqual(
    [scrapedTotal('wait_count'), scrapedTotal('wait_sum')],
    [fleet.waits.length, total(fleet.waits.map(({ value }) => value))],
  );

  const from = NOON + (DAYS - 4) * 24 * HOUR;
  const values = sorted(fleet.waits.filter(({ time }) => time > from).map(({ value }) => value));
  const [wait] = await server.query('wait', { from, q: '0.5,0.99' });
  assert.deepEqual([wait.count, wait.sum], [values.length, total(values)]);
  for (const q of [0.5, 0.99]) assertNear(wait.quantiles[q], exactQuantile(values, q));
}

function assertLevel(days) {
  const growths = ['memory', 'resident', 'storage'].map((what) => {
    const [early, late] = [LEVEL.early, LEVEL.late].map(([first, last]) =>
      Math.max(...days.slice(first - 1, last).map((day) => day[what])),
    );
    console.log(
      `${what}: ${figure(early / 1e6)} MB, later ${figure(late / 1e6)} MB (${figure(late / early)}×)`,
    );
    return [what, late / early];
  });
  for (const [what, growth] of growths) assert.ok(growth <= LEVEL[what], `${what} is not level`);
}

async function soak(t, storeName) {
  const clock = sharedClock(t, NOON + MINUTE);
  const store = await STORES[storeName](t);
  const signalfx = await downstream(t);
  const env = {
    ...clock.env,
    SIGNALFX_TOKEN: 't',
    OTEL_EXPORTER_SKETCH_SIGNALFX_ENDPOINT: signalfx.endpoint,
  };
  const servers = await Promise.all(
    times(store.servers, () => restartable(t, [...store.flags, ...RETENTION], env)),
  );
  await folded(servers[0].url);
  const fleet = new Fleet(servers.map(({ url }) => url));

  const runDay = async (day) => {
    for (let hour = 24 * (day - 1); hour < 24 * day; hour += HOURS_A_REPORT) {
      await fleet.report(hour);
      clock.set(NOON + (hour + HOURS_A_REPORT) * HOUR + MINUTE);
      // The servers read the clock every few milliseconds.
      await sleep(10);
    }
  };
  const restartOn = async (day) => {
    const server = day <= LAST_RESTART_OF_FIRST ? servers[0] : servers[1];
    if (day % 3 !== 0 || !server) return [];
    const signal = day % 6 === 0 ? 'SIGTERM' : 'SIGKILL';
    await sleep(200);
    await server.restart(signal);
    return [`a server got ${signal}`];
  };
  const forwardedTotals = (window) =>
    Object.fromEntries(Object.keys(fleet.totals).map((name) => [name, signalfx.totalOf(name, window)]));
  const isForwarded = () =>
    ['5m', '1h'].every((window) => isDeepStrictEqual(forwardedTotals(window), fleet.totals));

  const days = [];
  for (let day = 1; day <= DAYS; day++) {
    const [, ...events] = await Promise.all([runDay(day), restartOn(day), store.disturb(day)]);
    await store.endDay();
    await until(async () => isForwarded() || (await sleep(200)), PATIENCE_MILLIS).catch(() => {
      const found = { sent: fleet.totals, '5m': forwardedTotals('5m'), '1h': forwardedTotals('1h') };
      assert.fail(
        `what was forwarded is not what was sent: ${JSON.stringify(found)}\n${servers.map(({ log }) => log())}`,
      );
    });
    const { memory, resident } = await servers[0].memory();
    const storage = await store.bytes(servers[0]);
    days.push({ memory, resident, storage });
    const sizes = `memory ${figure(memory / 1e6)} MB, resident ${figure(resident / 1e6)} MB, storage ${figure(storage / 1e6)} MB`;
    console.log([`${storeName}, day ${day}: ${sizes}`, ...events.flat()].join('; '));
  }

  await fleet.stop();
  await servers[0].restart('SIGKILL');
  for (const server of servers) await assertExact(server, fleet);
  assert.deepEqual(signalfx.conflicts, []);
  console.log(
    `exact, as stored and as forwarded: ${JSON.stringify({ ...fleet.totals, wait: fleet.waits.length })}`,
  );
  assertLevel(days);
}

const named = process.argv.slice(2);
assert.ok(
  named.every((name) => name in STORES),
  `The stores are ${Object.keys(STORES).join(' and ')}.`,
);
for (const storeName of named.length > 0 ? named : Object.keys(STORES)) {
  const t = scope();
  try {
    await soak(t, storeName);
  } finally {
    await t.end();
  }
}
