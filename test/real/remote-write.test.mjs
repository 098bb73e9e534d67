// Remote write against Debian's Prometheus and VictoriaMetrics.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { remoteWriteSink, statsumSink } from 'otel-sketch';
import { ownTempFolder } from '../sinks/support.mjs';
import { folded, MINUTE } from '../support/bodies.mjs';
import {
  freePort,
  run,
  scratch,
  script,
  serverProcess,
  sharedClock,
  start,
  until,
} from '../support/harness.mjs';
import { assertNear, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';
import { prometheus } from './prometheus-kit.mjs';
import { redisNode } from './redis.mjs';

const random = seeded(16);

/** A clock in the last hour, which Prometheus takes samples for. `at` moves it to a minute, and gives that time. */
function minutes(t) {
  const first = (Math.floor(Date.now() / MINUTE) - 40) * MINUTE;
  const clock = sharedClock(t, first);
  const time = (minute) => first + minute * MINUTE;
  return { env: clock.env, time, at: (minute) => clock.set(time(minute)) };
}

/** Each `work` is 60 requests on a fast route and a slow one. */
function application(t, sink, values = [], options = {}) {
  const setup = instrumented(t, { sinks: [sink], exportIntervalMillis: MINUTE, ...options });
  const duration = setup.meter.createHistogram('http.duration', {
    unit: 's',
    description: 'How long it took',
  });
  const requests = setup.meter.createCounter('requests');
  const work = () =>
    times(60, (at) => {
      const [route, value] = at % 6 ? ['/fast', random.latency()] : ['/slow', 20 * random.latency()];
      values.push(value);
      duration.record(value, { route });
      requests.add(1, { route });
    });
  return { ...setup, duration, work };
}

async function assertQuantiles(server, histogram, values, time) {
  // Prometheus takes the value at rank q × count, counted from 1.
  for (const q of [0.5, 0.9, 0.99]) {
    const expected = sorted(values)[Math.ceil(q * values.length) - 1];
    assertNear(await server.value(`histogram_quantile(${q}, ${histogram})`, time), expected, 0.011, `p${q}`);
  }
}

test('quantiles over routes and processes are those of the values, with exemplars', async (t) => {
  ownTempFolder(t);
  const server = await prometheus(t);
  const values = [0.3];
  const apps = times(3, () => application(t, remoteWriteSink({ endpoint: server.url }), values));
  apps[0].duration.record(0.3, { route: '/fast', Region: 'é', job: 'own' }, inSpan(5));
  for (const { work, provider } of apps) {
    times(20, work);
    await provider.forceFlush();
  }
  await assertQuantiles(server, 'sum by (job) (http_duration_seconds)', values);
  assert.equal(await server.value('count(target_info{job="shop"})'), 3);
  assert.equal(await server.value('sum(http_duration_seconds_bucket{le="+Inf"})'), values.length);
  assert.equal(await server.value('http_duration_seconds_count{Region="é", exported_job="own"}'), 1);
  const found = await server.api('query_exemplars', { query: 'http_duration_seconds' });
  assert.equal(found[0].exemplars[0].labels.trace_id, idsOf(5).traceId);

  for (const { provider } of apps) await provider.shutdown();
  await server.reaches('count(target_info) or vector(0)', 0);
  for (const { stats, errors } of apps)
    assert.deepEqual([stats().remotewrite.dropped.refused, errors], [0, []]);
});

test('rate() is right across a restart and an outage', async (t) => {
  ownTempFolder(t);
  const server = await prometheus(t);
  const { at, time } = minutes(t);
  const launch = () =>
    application(t, remoteWriteSink({ endpoint: server.url }), [], { exportTimeoutMillis: 300 });
  let app = launch();
  for (let minute = 1; minute <= 12; minute++) {
    app.work();
    at(minute);
    if (minute === 6) await server.stop();
    if (minute === 10) await server.start();
    await app.provider.forceFlush().catch(() => {});
    if (minute < 6 || minute >= 10) await until(() => app.stats().remotewrite.pending === 0, 60_000);
    if (minute !== 3) continue;
    await app.provider.shutdown();
    app = launch();
  }
  for (let minute = 5; minute <= 12; minute++) {
    const rate = (promql) => server.value(promql, time(minute) + 30_000);
    assertNear(await rate('sum(rate(requests_total[4m]))'), 1, 0.02, `minute ${minute}`);
    assertNear(
      await rate('histogram_count(sum(rate(http_duration_seconds[4m])))'),
      1,
      0.02,
      `minute ${minute}`,
    );
  }
  assert.equal(await server.value('count(count by (instance) (requests_total))', time(12.5)), 1);
  assert.deepEqual([app.stats().remotewrite.dropped.refused, app.stats().remotewrite.uncertain], [0, 0]);
});

test('a process that just ends is counted from zero, also where native histograms are off', async (t) => {
  const server = await prometheus(t, { isNative: false });
  const source = `
    import 'otel-sketch/register';
    import { metrics } from '@opentelemetry/api';
    metrics.getMeter('job').createHistogram('wait', { unit: 'ms' }).record(40);
    process.exit(0);`;
  const env = {
    TMPDIR: scratch(t),
    OTEL_EXPORTER_SKETCH_SINKS: 'remotewrite',
    OTEL_EXPORTER_SKETCH_ENDPOINT: server.url,
    OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '20000',
  };
  for (const _ of times(2, Number)) await run(t, script(source), { env });
  const [{ values }, ...others] = await server.query('wait_milliseconds_bucket{le="50"}[5m]');
  assert.deepEqual([values.map(([, value]) => Number(value)), others], [[0, 1, 0, 1], []]);
});

test('the queries for short jobs are exact, where increase() extrapolates', async (t) => {
  ownTempFolder(t);
  const server = await prometheus(t);
  const { at, time } = minutes(t);
  const job = async (from, to, values) => {
    at(from);
    const app = application(t, remoteWriteSink({ endpoint: server.url }), values);
    app.work();
    at(to);
    await app.provider.shutdown();
  };
  const read = (promql) => server.value(promql, time(20));
  const values = [];
  await job(1, 1.01, values);
  await job(5, 5.8, values);
  const last = [];
  await job(12, 12.2, last);
  assertNear(await read('sum(increase(requests_total[10m]))'), 90, 1e-6);
  assertNear(await read('sum(increase(requests_total[5m] offset 17m))'), 90, 1e-6);
  assertNear(await read('sum(increase(requests_total[5m] offset 12m))'), 90, 1e-6);
  assert.equal(await read('sum(sum_over_time(requests_total[1h]))'), 180);
  assert.equal(await read('sum(sum_over_time(http_duration_seconds_count[1h]))'), 180);
  assertNear(
    await read('sum(sum_over_time(http_duration_seconds_sum[1h]))'),
    total([...values, ...last]),
    1e-9,
  );
  assert.equal(await read('sum(last_over_time(requests_total[1h]))'), 60);
  await assertQuantiles(server, 'sum(increase(http_duration_seconds[10m]))', last, time(20));
});

test('a series that Prometheus refuses costs no other', async (t) => {
  ownTempFolder(t);
  const server = await prometheus(t);
  const { at, time } = minutes(t);
  const launch = async (ids, minute) => {
    // As on two hosts, which do not see each other's slots.
    process.env.TMPDIR = scratch(t);
    at(minute);
    const sinks = [remoteWriteSink({ endpoint: server.url, withoutTargetInfo: true })];
    const app = instrumented(t, { sinks, resource: resourceOf({ 'service.instance.id': 'same' }) });
    for (const id of ids) app.meter.createCounter('jobs').add(1, { id });
    await app.provider.forceFlush().catch(() => {});
    return app.stats().remotewrite;
  };
  await launch([17], 10);
  const { delivered, dropped } = await launch(times(40, Number), 5);
  assert.deepEqual([delivered, dropped.refused], [39, 1]);
  assert.equal(await server.value('sum(jobs_total)', time(6)), 39);
});

test('--forward gives a fleet one series a minute, through a hand-over and an outage', async (t) => {
  const server = await prometheus(t);
  const { at, time, env } = minutes(t);
  const flags = ['--store', (await redisNode(t)).url, '--forward', 'remotewrite'];
  const launch = () =>
    serverProcess(t, flags, { env: { ...env, OTEL_EXPORTER_SKETCH_REMOTEWRITE_ENDPOINT: server.url } });
  at(-1);
  let ours = await launch();
  // A new store takes all that comes before its first seal as late.
  await folded(ours.url);
  const values = [];
  for (let minute = 0; minute < 9; minute++) {
    // The clock has gone on ticking, and the values must fall into this minute.
    at(minute + 0.3);
    const app = application(t, statsumSink({ endpoint: ours.url }), minute < 3 ? values : []);
    times(10, app.work);
    await app.provider.shutdown();
    if (minute === 5) await server.stop();
    if (minute === 7) await server.start();
    at(minute + 1.3);
    if (minute !== 2 && minute !== 4) continue;
    await until(() =>
      server.value(`timestamp(requests_total) == ${time(minute + 1) / 1000}`, time(minute + 1)),
    );
    if (minute === 4) continue;
    ours.child.kill('SIGTERM');
    await ours.ended;
    ours = await launch();
  }
  at(11.5);
  await until(() => server.value(`timestamp(requests_total) == ${time(11) / 1000}`, time(11)), 60_000);
  await assertQuantiles(server, 'sum by (job) (http_duration_seconds{job="shop"})', values, time(3));
  for (let minute = 4; minute <= 9; minute++) {
    const rate = (promql) => server.value(promql, time(minute) + 30_000);
    assertNear(await rate('sum(rate(requests_total[4m]))'), 10, 0.02, `minute ${minute}`);
    assertNear(
      await rate('histogram_count(sum(rate(http_duration_seconds[4m])))'),
      10,
      0.02,
      `minute ${minute}`,
    );
  }
  assert.equal(await server.value('sum(rate(requests_total[2m]))', time(11.2)), 0);
});

test('VictoriaMetrics gets classic buckets', async (t) => {
  ownTempFolder(t);
  const url = `http://127.0.0.1:${await freePort()}`;
  const flags = [`-httpListenAddr=${new URL(url).host}`, `-storageDataPath=${scratch(t)}`];
  await start(t, flags, { command: 'victoria-metrics' }).printed(/starting http server/);
  const values = [];
  const app = application(t, remoteWriteSink({ endpoint: url }), values);
  times(10, app.work);
  await app.provider.forceFlush();
  const series = await until(async () => {
    await fetch(`${url}/internal/force_flush`);
    const text = await (await fetch(`${url}/api/v1/export?match[]=http_duration_seconds_bucket`)).text();
    const lines = text.split('\n').filter(Boolean).map(JSON.parse);
    return lines.length === 2 * 15 && lines.every((line) => line.values.length === 2) && lines;
  });
  for (const le of ['0.05', '1', '+Inf']) {
    const counted = total(series.filter(({ metric }) => metric.le === le).map((line) => line.values[1]));
    const under = (bound) => values.filter((value) => le === '+Inf' || value <= bound).length;
    assert.ok(counted >= under(Number(le)) && counted <= under(le * 1.011), `${counted} are under ${le}`);
  }
});
