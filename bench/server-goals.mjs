// The parts of `npm run bench:server` that have a figure to reach. docs/performance.md has their methods.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import sqlite from 'node-sqlite3-wasm';
import { released } from '../scripts/released.mjs';
import { CUMULATIVE_COUNTER, MINUTE, NOON, otlpBody } from '../test/support/bodies.mjs';
import { sharedClock } from '../test/support/harness.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { median, table } from './measure.mjs';
import { filters } from './server-filters.mjs';
import { batchesOf, filling, fleet, post, requestAt, startServer } from './server-kit.mjs';
import { sizing } from './server-sizing.mjs';
import { stalls } from './server-stalls.mjs';

const HOUR = 60 * MINUTE;
const WEEK = 7 * 24 * HOUR;

async function rows(t) {
  const clock = sharedClock(t, NOON + MINUTE);
  const batches = await batchesOf(100, filling(1, 1, 100));
  const server = await startServer(t, { env: clock.env, flags: ['--resource-attributes', 'service.name'] });
  await post(server.url, 100, (host) => requestAt(batches[host], NOON, NOON + MINUTE), 1);
  await server.settle();
  assert.equal((await server.query('m0'))[0].count, 100 * 100);
  await server.stop();

  const db = new sqlite.Database(join(server.data, 'otel-sketch.sqlite'));
  db.exec('PRAGMA locking_mode = EXCLUSIVE');
  const windows = db.all(
    'SELECT count(*) AS rows FROM windows WHERE resolution > 0 GROUP BY resolution, start',
  );
  db.close();
  assert.equal(windows.length, 3);
  const value = Math.max(...windows.map((window) => window.rows));
  return [{ measure: 'rows a window for one series from 100 hosts, `host.name` not kept', value, must: 1 }];
}

/**
 * When reports arrive. A query reads hourly rows, but for the broken hours at its two ends. So that every row which
 * it reads is there, they arrive each hour, and every five minutes at the ends.
 */
function reportTimes(from, to) {
  const all = times((to - from) / (5 * MINUTE), (step) => from + (step + 1) * 5 * MINUTE);
  return all.filter((time) => time % HOUR === 0 || time < from + HOUR || time > to - HOUR);
}

async function week(t) {
  /** The hosts take turns: a tenth of them reports each time, with 1,000 values for each route. */
  const [TURNS, VALUES] = [10, 10_000];
  const [from, to] = [NOON + 30 * MINUTE, NOON + 30 * MINUTE + WEEK];
  const clock = sharedClock(t, from);
  const { latency } = seeded(1);
  const batches = await batchesOf(1000, (meter) => {
    const histogram = meter.createHistogram('wait', { unit: 's' });
    for (let n = 0; n < VALUES; n++) histogram.record(latency(), { 'http.route': `/route${n % 10}` });
  });
  const fleets = [100, 1000].map((hosts) => ({ hosts, millis: [], cpuMillis: [] }));
  for (const each of fleets) each.server = await startServer(t, { env: clock.env });

  const reports = reportTimes(from, to);
  for (const [at, time] of reports.entries()) {
    clock.set(time + 1000);
    const start = reports[at - 1] ?? from;
    for (const { server, hosts } of fleets)
      await post(
        server.url,
        hosts / TURNS,
        (n) => requestAt(batches[n * TURNS + (at % TURNS)], start, time),
        10,
      );
  }
  await Promise.all(fleets.map(({ server }) => server.settle().then(server.stop)));

  for (let round = 0; round < 5; round++) {
    for (const { server: filled, hosts, millis, cpuMillis } of fleets) {
      const server = await startServer(t, { env: clock.env, data: filled.data });
      const [began, cpuBefore] = [performance.now(), server.cpuSeconds()];
      const [{ count, quantiles }] = await server.query('wait', { from, to, q: 0.99 });
      millis.push(performance.now() - began);
      cpuMillis.push(1000 * (server.cpuSeconds() - cpuBefore));
      assert.equal(count, reports.length * (hosts / TURNS) * VALUES);
      assert.ok(Math.abs(quantiles[0.99] / 0.512 - 1) < 0.03);
      await server.stop();
    }
  }
  table(
    "A week's p99, first query after a restart",
    ['hosts', 'ms', "ms of the server's CPU", 'MB on disk'],
    fleets.map(({ hosts, millis, cpuMillis, server }) => [
      hosts,
      median(millis),
      median(cpuMillis),
      server.diskBytes() / 1e6,
    ]),
  );
  const [few, many] = fleets.map(({ millis }) => median(millis));
  return [
    {
      measure: "a week's p99 over 10 routes on 100 hosts, first query after a restart",
      value: few,
      unit: ' ms',
      must: 1000,
      aim: 100,
    },
    { measure: 'the same on 1,000 hosts, against 100', value: many / few, unit: '×', must: 2, aim: 1 },
  ];
}

/** What a stock SDK sends: 20 cumulative points of a run that began at `start`, and has reported `reports` times. */
function cumulativeReport(service, start, end, reports) {
  const points = (count, values) =>
    times(count, (step) => ({ start, end, attributes: { step: `s${step}` }, ...values }));
  const histogram = {
    count: reports,
    sum: 7 * reports,
    min: 7,
    max: 7,
    explicitBounds: [5, 10],
    bucketCounts: [0, reports, 0],
  };
  const [body, ...others] = [
    ['done', 'sum', CUMULATIVE_COUNTER, points(10, { asDouble: reports })],
    ['open', 'sum', { aggregationTemporality: 2 }, points(5, { asDouble: 3 })],
    ['wait', 'histogram', { aggregationTemporality: 2 }, points(5, histogram)],
  ].map((metric) => otlpBody(...metric, { 'service.name': service }));
  body.resourceMetrics[0].scopeMetrics.push(
    ...others.flatMap((other) => other.resourceMetrics[0].scopeMetrics),
  );
  return body.resourceMetrics[0];
}

const otlpRequest = (resourceMetrics) => ({
  path: '/v1/metrics',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify({ resourceMetrics }),
});

async function runs(t) {
  const [RUNS, AT_A_TIME, ROUNDS] = [10_000, 100, 3];
  const clock = sharedClock(t, NOON);
  const [fresh, churned] = await Promise.all(times(2, () => startServer(t, { env: clock.env })));
  let now = NOON;
  /** A run starts every second, and reports half a second later. */
  const nextRuns = () => {
    now += AT_A_TIME * 1000;
    clock.set(now);
    return times(AT_A_TIME, (run) => now - (AT_A_TIME - run) * 1000);
  };
  const shortRun = (start) => cumulativeReport('job', start, start + 500, 1);

  // The history comes in batches, as from a Collector. The other server gets as many reports from one long run of
  // another service, so that both are equally warm.
  for (let done = 0; done < RUNS; done += AT_A_TIME) {
    const starts = nextRuns();
    const longRun = starts.map((start, n) => cumulativeReport('daemon', NOON - 1, start + 500, done + n + 1));
    await Promise.all([
      post(churned.url, 1, () => otlpRequest(starts.map(shortRun)), 1),
      post(fresh.url, 1, () => otlpRequest(longRun), 1),
    ]);
  }
  await Promise.all([fresh.settle(), churned.settle()]);
  const costs = new Map([
    [fresh, []],
    [churned, []],
  ]);
  for (let round = 0; round < ROUNDS; round++) {
    const starts = nextRuns();
    const measure = async ([server, found]) => {
      const before = server.cpuSeconds();
      await post(server.url, AT_A_TIME, (n) => otlpRequest([shortRun(starts[n])]), 1);
      found.push((1000 * ((await server.settle()) - before)) / AT_A_TIME);
    };
    await Promise.all(Array.from(costs, measure));
  }
  const [{ sum }] = await churned.query('done', { from: '-1d' });
  assert.equal(sum, 10 * (RUNS + ROUNDS * AT_A_TIME));
  const [first, later] = [...costs.values()].map(median);
  table(
    "A short run's request, folding included",
    ['', "ms of the server's CPU"],
    [
      ['the first runs', first],
      ['after 10,000', later],
    ],
  );
  return [
    {
      measure: "a request's cost after 10,000 short runs of its service, against the first",
      value: later / first,
      unit: '×',
      must: 1.5,
      aim: 1,
    },
  ];
}

async function release(t) {
  const [ROUNDS, REQUESTS] = [5, 2000];
  const goal = {
    measure: "sketches a second of the server's CPU, against the released commit",
    unit: '×',
    must: 1,
    aim: 2.5,
    isHigherBetter: true,
  };
  const { folder, cli, missing } = released();
  if (missing) return [{ ...goal, skipped: missing }];

  const library = createRequire(import.meta.url)(join(folder, 'dist/index.js'));
  const contenders = [
    {
      name: 'released',
      requests: await fleet(100, filling(100, 10, 100), library),
      server: await startServer(t, { cli }),
    },
    { name: 'this build', requests: await fleet(100, filling(100, 10, 100)), server: await startServer(t) },
  ];
  for (let round = 0; round < ROUNDS; round++) {
    for (const { server, requests } of contenders) await post(server.url, REQUESTS, (n) => requests[n % 100]);
  }
  const rates = await Promise.all(
    contenders.map(async ({ server }) => {
      const cpuSeconds = await server.settle();
      assert.equal((await server.query('m7'))[0].count, ROUNDS * REQUESTS * 10 * 100);
      return (ROUNDS * REQUESTS * 100) / cpuSeconds;
    }),
  );
  table(
    '100 hosts of 100 series, folding included',
    ['server', 'sketches a second of CPU'],
    contenders.map(({ name }, at) => [name, rates[at]]),
  );
  return [{ ...goal, value: rates[1] / rates[0] }];
}

export const GOALS = { rows, week, filters, runs, sizing, release, stalls };
