// Stores that the released server has filled, opened by this one.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-proto';
import { AggregationType, MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { dattssBody, folded, MINUTE, NOON, postOtlp, postStatsum, statsumBody } from '../support/bodies.mjs';
import { backend, call, freePort, sharedClock, until } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { only, resourceOf } from '../support/sdk.mjs';
import { appOf, CURRENT, launch, RELEASED, serverOf, withRelease } from './upgrade-kit.mjs';

const after = (minutes) => NOON + minutes * MINUTE + 20_000;
const RANGE = { from: NOON, to: NOON + 10 * MINUTE };
/** So many that a window is forwarded in several batches, and a batch in several requests. */
const WIDE = { metrics: 600, series: 2 };
const SINKS = ['statsum', 'dattss', 'otlp'];

/** What this server takes stays in pieces. */
const neverFolding = () =>
  `require(${JSON.stringify(join(RELEASED, 'dist/server/fold.js'))}).foldShard = async () => {};`;

/** The process is killed in place of its nth write to a file, to node:sqlite or to Redis. */
const dyingAtWrite = (nth) => `
  let left = ${nth};
  const count = (owner, method) => {
    const original = owner[method];
    owner[method] = function (...given) {
      if (--left === 0) process.kill(process.pid, 'SIGKILL');
      return original.apply(this, given);
    };
  };
  count(require('node:fs'), 'writeSync');
  count(require('node:net').Socket.prototype, 'write');
  const sqlite = process.getBuiltinModule('node:sqlite');
  if (sqlite) count(sqlite.DatabaseSync.prototype, 'exec');`;

/** A stock SDK that sends running totals, and lives through the upgrade. */
function cumulativeSender(url) {
  const reader = new PeriodicExportingMetricReader({
    exporter: new OTLPMetricExporter({ url: `${url}/v1/metrics` }),
    exportIntervalMillis: 3_600_000,
  });
  const provider = new MeterProvider({
    readers: [reader],
    resource: resourceOf({ 'service.name': 'stock', 'host.name': 'old1' }),
    views: [{ instrumentName: 'stock.fine', aggregation: { type: AggregationType.EXPONENTIAL_HISTOGRAM } }],
  });
  const meter = provider.getMeter('stock');
  return {
    stop: () => provider.shutdown(),
    report() {
      meter.createCounter('stock.hits').add(10);
      meter.createUpDownCounter('stock.open').add(2);
      for (const name of ['stock.buckets', 'stock.fine'])
        for (const value of [0, 3, 40, 500, 20_000]) meter.createHistogram(name).record(value);
      return provider.forceFlush();
    },
  };
}

/** One round of every route. The exporters are the released ones. */
async function sendRound(t, url, env, round) {
  const work = `
    meter.createGauge('app.depth').record(7);
    for (let value = 1; value <= 100; value++) {
      meter.createHistogram('app.wait').record(value, { route: value % 4 });
      meter.createCounter('app.hits').add(1);
    }`;
  const apps = SINKS.map((sink) => appOf(t, RELEASED, { sink, endpoint: url, host: sink, env }, work).ended);
  for (const { code, stderr } of await Promise.all(apps)) assert.equal(code, 0, stderr);
  const replies = [
    await postStatsum(url, statsumBody, { 'x-statsum-request-id': `round-${round}` }),
    await postStatsum(url, statsumBody, {}, 'other'),
    await call(`${url}/agg?auth=key`, 'PUT', dattssBody),
  ];
  assert.deepEqual(
    replies.map(({ status }) => status),
    [200, 200, 200],
  );
}

const NAMES =
  'hits wait db.query app.hits app.wait app.depth stock.hits stock.open stock.buckets stock.fine wide7';
const FIELDS = 'name unit kind attributes start end count sum min max quantiles estimates';

async function answersOf({ url, get, query }) {
  const answers = {};
  for (const name of NAMES.split(' ')) {
    for (const view of [{}, { step: '1m' }, { step: '5m', by: 'route' }, { by: 'host.name' }]) {
      const series = await query(name, { ...RANGE, ...view });
      assert.notEqual(series.length, 0, name);
      answers[`${name} ${JSON.stringify(view)}`] = series
        .map((entry) => JSON.stringify(only(entry, FIELDS)))
        .sort();
    }
  }
  const scraped = (await call(`${url}/metrics`, 'GET')).text.split('\n');
  return {
    ...answers,
    levels: [(await query('app.depth', RANGE))[0].last, (await query('stock.open', RANGE))[0].last],
    other: only((await query('wait', { ...RANGE, project: 'other' }))[0], FIELDS),
    projects: (await get('projects')).projects,
    processes: (await get('processes')).processes
      .filter(({ name }) => name !== 'broken')
      .map(({ name, host, instance }) => `${name} ${host} ${instance}`)
      .sort(),
    totals: scraped
      .filter((line) => /^(?!otel_sketch_server|broken)\w+_(total|count|sum)\{/.test(line))
      .sort(),
  };
}

/** The released server acknowledges this point, and stores bytes that it cannot decode. */
async function storeUndecodable(url) {
  const point = { count: 2, sum: Number.MIN_VALUE, min: 0, max: Number.MIN_VALUE };
  const buckets = { explicitBounds: [0, 5, 10], bucketCounts: [1, 1, 0, 0] };
  const sender = { 'service.name': 'broken' };
  const reply = await postOtlp(
    url,
    'broken',
    'histogram',
    { aggregationTemporality: 1 },
    [{ ...point, ...buckets }],
    sender,
  );
  assert.equal(reply.status, 200);
  assert.equal((await call(`${url}/metrics`, 'GET')).status, 503);
}

/** Leaves a store with rows, with pieces, and with a window of which SignalFx has taken only a part. */
async function filledByRelease(t, storeFlags) {
  const clock = sharedClock(t, after(1));
  const signalfx = { room: 2 };
  const { endpoint, requests } = await backend(t, () => (signalfx.room-- > 0 ? [200, '"OK"'] : [503]));
  const forwarded = () =>
    requests.filter(({ status }) => status === 200).flatMap((sent) => sent.json().gauge);
  const env = { ...clock.env, SIGNALFX_TOKEN: 't', OTEL_EXPORTER_SKETCH_SIGNALFX_ENDPOINT: endpoint };
  const flags = [...storeFlags, '--port', await freePort()];

  const first = await serverOf(t, RELEASED, flags, { env });
  const stock = cumulativeSender(first.url);
  await sendRound(t, first.url, clock.env, 1);
  await stock.report();
  const wide = `
    for (let metric = 0; metric < ${WIDE.metrics}; metric++)
      for (let route = 0; route < ${WIDE.series}; route++) meter.createCounter('wide' + metric).add(1, { route });`;
  await appOf(t, RELEASED, { sink: 'statsum', endpoint: first.url, env: clock.env }, wide).ended;
  clock.set(after(6));
  await until(() => signalfx.room < 0, 180_000);
  await first.kill();
  const wideSoFar = forwarded().filter(({ metric }) => metric.includes('.wide')).length;
  assert.ok(
    wideSoFar > 0 && wideSoFar < WIDE.metrics * WIDE.series,
    `${wideSoFar} points have been forwarded`,
  );

  const second = await serverOf(t, RELEASED, flags, { env, preload: neverFolding() });
  await sendRound(t, second.url, clock.env, 2);
  await stock.report();
  const stoppedAt = Date.now();
  const answers = await answersOf(second);
  await storeUndecodable(second.url);
  await second.kill();
  return { clock, env, flags, stock, signalfx, forwarded, answers, stoppedAt };
}

async function assertOpensWhole(t, { clock, env, flags, stock, signalfx, forwarded, answers, stoppedAt }) {
  clock.set(stoppedAt + 1000);
  const server = await serverOf(t, CURRENT, flags, { env });
  const { url, query } = server;
  assert.deepEqual(await answersOf(server), answers);
  await folded(url);
  assert.deepEqual(await answersOf(server), answers);

  await postStatsum(url, statsumBody, { 'x-statsum-request-id': 'round-2' });
  // Within the 90 s for which a level of version 1 counts, however slow the machine is.
  clock.set(stoppedAt + 30_000);
  await stock.report();
  assert.equal((await query('stock.open', RANGE))[0].last, 6);
  await stock.stop();
  await sendRound(t, url, clock.env, 3);
  const sumOf = async (name) => (await query(name, RANGE))[0].sum;
  assert.deepEqual([await sumOf('hits'), await sumOf('app.hits'), await sumOf('stock.hits')], [15, 900, 30]);
  for (const name of ['stock.buckets', 'stock.fine'])
    assert.deepEqual(only((await query(name, RANGE))[0], 'count sum'), { count: 15, sum: 3 * 20_543 });
  assert.deepEqual(
    (await query('app.wait', { ...RANGE, by: 'host.name' })).map(({ count }) => count),
    [300, 300, 300],
  );

  signalfx.room = Infinity;
  clock.set(after(11));
  const valuesOf = (pattern) =>
    forwarded().flatMap(({ metric, value }) => (pattern.test(metric) ? value : []));
  // The last metric of the last project, in both windows.
  await until(() => valuesOf(/^other\.wait\.5m\.max/).length === 2, 180_000);
  const keys = forwarded().map(({ metric, timestamp }) => `${metric} ${timestamp}`);
  assert.equal(new Set(keys).size, keys.length, 'nothing is forwarded twice');
  assert.deepEqual(
    valuesOf(/^default\.wide/),
    times(WIDE.metrics * WIDE.series, () => 1),
  );
  assert.deepEqual(
    [/^default\.hits/, /^other\.hits/, /^default\.app\.hits/, /^default\.stock\.hits/].map((name) =>
      total(valuesOf(name)),
    ),
    [15, 15, 900, 30],
  );
  const isRead = (await query('broken', RANGE))[0]?.count === 2;
  const scraped = (await call(`${url}/metrics?project=none`, 'GET')).text;
  assert.match(scraped, new RegExp(`^otel_sketch_server_set_aside ${isRead ? 0 : 1}$`, 'm'));
  assert.equal((await call(`${url}/healthz`, 'GET')).status, 200);
  await server.kill();
}

/** `flagsFor` makes a new store, and gives the flags that name it. */
export function testUpgradeOf(store, flagsFor) {
  test(`${store} that the released server filled opens whole`, withRelease, async (t) => {
    await assertOpensWhole(t, await filledByRelease(t, await flagsFor(t)));
  });

  test(`${store} opens whole after its migration was killed, again and again`, withRelease, async (t) => {
    const filled = await filledByRelease(t, await flagsFor(t));
    const hasListened = [];
    for (const nth of [1, 3, 8, 20, 50, 512]) {
      filled.clock.set(filled.stoppedAt + 1000);
      const doomed = launch(t, CURRENT, filled.flags, { env: filled.env, preload: dyingAtWrite(nth) });
      // If it makes fewer writes than that, it is killed as it starts to fold.
      await until(() => doomed.child.signalCode || doomed.child.exitCode || doomed.output.stdout, 60_000);
      const { signal, stdout, stderr } = await doomed.kill();
      assert.equal(signal, 'SIGKILL', stderr);
      hasListened.push(stdout !== '');
    }
    assert.ok(hasListened.includes(false) && hasListened.includes(true), 'the kills span the migration');
    await assertOpensWhole(t, filled);
  });

  test(`the released server refuses ${store} that this one has opened`, withRelease, async (t) => {
    const flags = await flagsFor(t);
    await (await serverOf(t, CURRENT, flags)).kill();
    const { code, stderr } = await launch(t, RELEASED, flags).ended;
    assert.equal(code, 1);
    assert.match(stderr, /version 2, and this release reads 1/);
  });
}
