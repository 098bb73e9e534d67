// Debian's Prometheus scrapes `prometheusSink`.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { test } from 'node:test';
import { ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { Sketch } from 'otel-sketch';
import { scraped } from '../support/exposition.mjs';
import { freePort, script, start } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { prometheus } from './prometheus-kit.mjs';

/** Records each line of its input: a route and its latencies, as JSON. */
const APP = `
  import { createInterface } from 'node:readline';
  import { MeterProvider } from '@opentelemetry/sdk-metrics';
  import { prometheusSink, SketchMetricReader } from 'otel-sketch';
  const reader = new SketchMetricReader({ sinks: [prometheusSink({ host: '127.0.0.1', zeroFirst: true })] });
  const meter = new MeterProvider({ readers: [reader] }).getMeter('shop');
  const [duration, requests] = [meter.createHistogram('duration', { unit: 's' }), meter.createCounter('requests')];
  for await (const line of createInterface(process.stdin)) {
    const [route, values] = JSON.parse(line);
    for (const value of values) duration.record(value, { route });
    requests.add(values.length, { route });
  }`;

function app(t, port) {
  const { child, ended } = start(t, script(APP), { env: { OTEL_EXPORTER_PROMETHEUS_PORT: port } });
  return {
    record: (route, values) => child.stdin.write(`${JSON.stringify([route, values])}\n`),
    kill: () => child.kill('SIGKILL') && ended,
  };
}

function assertNear(actual, expected, share) {
  assert.ok(Math.abs(actual / expected - 1) <= share, `${actual} is not within ${share} of ${expected}`);
}

/** Prometheus takes the value at rank q·n, counted from 1. */
const exactQuantile = (values, q) => values.toSorted((a, b) => a - b)[Math.ceil(q * values.length) - 1];

test('quantiles across routes and processes are within 1.1%, and rates are right across a restart', async (t) => {
  const random = seeded(1);
  const ports = [await freePort(), await freePort()];
  const apps = ports.map((port) => app(t, port));
  const server = await prometheus(t, { targets: ports });
  const byRoute = { '/fast': [], '/slow': [] };
  const all = () => Object.values(byRoute).flat();
  const record = (at, route, count, factor) => {
    const values = times(count, () => factor * random.latency());
    byRoute[route].push(...values);
    apps[at].record(route, values);
  };
  const assertQuantiles = async (selector) => {
    for (const q of [0.5, 0.9, 0.99, 0.999]) {
      assertNear(
        await server.value(`histogram_quantile(${q}, sum(${selector}))`),
        exactQuantile(all(), q),
        0.011,
      );
      const routes = await server.query(`histogram_quantile(${q}, sum by (route) (${selector}))`);
      assert.equal(routes.length, 2);
      for (const { metric, value } of routes)
        assertNear(value[1], exactQuantile(byRoute[metric.route], q), 0.011);
    }
  };
  await server.reaches('sum(up)', 2);
  record(0, '/fast', 5001, 0.1);
  record(0, '/slow', 301, 20);
  record(1, '/fast', 2002, 1);
  record(1, '/slow', 103, 100);
  await server.reaches('histogram_count(sum(duration))', all().length);
  await assertQuantiles('duration');

  await apps[0].kill();
  await server.reaches('count(requests_total)', 2);
  apps[0] = app(t, ports[0]);
  record(0, '/fast', 1004, 3);
  await server.reaches('sum(requests_total)', 2002 + 103 + 1004);
  await server.reaches('histogram_count(sum(duration))', 2002 + 103 + 1004);

  // Over a range from a series' first sample to its last, Prometheus has nothing to extrapolate.
  const restarted = `{instance="127.0.0.1:${ports[0]}",route="/fast"}`;
  const [{ values: samples }] = await server.query(`requests_total${restarted}[5m]`);
  const [first, last] = [samples[0], samples.at(-1)].map(([seconds]) => Math.round(seconds * 1000));
  const rateOf = (name) => `rate(${name}${restarted}[${last - first}ms])`;
  const perSecond = (5001 + 1004) / ((last - first) / 1000);
  assertNear(await server.value(rateOf('requests_total'), last), perSecond, 1e-9);
  assertNear(await server.value(`histogram_count(${rateOf('duration')})`, last), perSecond, 1e-9);
  const ofBothRuns = byRoute['/fast'].toSpliced(5001, 2002);
  const p99 = await server.value(`histogram_quantile(0.99, ${rateOf('duration')})`, last);
  assertNear(p99, exactQuantile(ofBothRuns, 0.99), 0.011);
});

const TRACED = trace.setSpanContext(ROOT_CONTEXT, {
  traceId: 'a'.repeat(32),
  spanId: 'b'.repeat(16),
  traceFlags: 1,
});
const AWKWARD = { 'http.route': '/a"b\\c\nd', größe: 'ü😀', '2xx': true, 'a.b': 1, a_b: 2 };

function recordEveryKind(meter) {
  meter.createCounter('jobs', { unit: 's', description: 'With "quotes", a \\ and\na line' }).add(3, AWKWARD);
  meter.createUpDownCounter('open').add(-2);
  const wait = meter.createHistogram('wait', { unit: 's' });
  for (const value of [0, 0.1, 0.25, 0.25]) wait.record(value, { ...AWKWARD, le: 'mine' });
  wait.record(60, { ...AWKWARD, le: 'mine' }, TRACED);
}

test('promtool finds no fault, under either kind of name', async (t) => {
  for (const unitSuffixes of [false, true]) {
    const { meter, text } = await scraped(t, { unitSuffixes });
    recordEveryKind(meter);
    const input = await text();
    assert.match(input, /^wait\w*_bucket/m);
    const { status, stderr } = spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
    assert.deepEqual([status, stderr], [0, '']);
  }
});

for (const [format, isNative, histograms] of [
  ['OpenMetrics', false, 'both'],
  ['protobuf', true, 'classic'],
  ['protobuf', true, 'native'],
]) {
  test(`labels, buckets, exemplars and ends arrive by ${format}, with histograms: '${histograms}'`, async (t) => {
    const { meter, port } = await scraped(t, { histograms, unitSuffixes: true });
    recordEveryKind(meter);
    let isObserved = true;
    meter.createObservableGauge('passing').addCallback((result) => isObserved && result.observe(1));
    const server = await prometheus(t, { targets: [port], isNative });
    await server.reaches('passing', 1);
    const [{ metric, value }] = await server.query(
      'jobs_seconds_total * on (instance) group_left (service_name) target_info',
    );
    assert.deepEqual(
      [value[1], metric.http_route, metric.gr_e, metric.key_2xx, metric.a_b, metric.service_name],
      ['3', AWKWARD['http.route'], 'ü😀', 'true', '1;2', 'shop'],
    );
    assert.equal(await server.value('open'), -2);
    if (histograms === 'native') {
      assert.equal(await server.value('histogram_sum(wait_seconds)'), 60.6);
      assertNear(await server.value('histogram_quantile(0.7, wait_seconds)'), 0.25, 0.011);
    } else {
      assert.equal(await server.value('wait_seconds_bucket{le="0.25"}'), 4);
      assert.equal(await server.value('wait_seconds_bucket{le="+Inf"}'), 5);
      assert.equal(await server.value('histogram_quantile(0.8, sum by (le) (wait_seconds_bucket))'), 0.25);
    }
    const [{ exemplars }] = await server.api('query_exemplars', { query: '{__name__=~"wait.*"}' });
    assert.deepEqual(
      exemplars.map((each) => [each.labels, each.value]),
      [[{ trace_id: 'a'.repeat(32), span_id: 'b'.repeat(16) }, '60']],
    );
    isObserved = false;
    await server.reaches('passing', undefined);
    assert.doesNotMatch(server.log(), /level=(warn|error)/);
  });
}

test('negative values, fractional counts and a limit of 160 buckets arrive as native histograms', async (t) => {
  const { meter, sink, port } = await scraped(t, { maxBuckets: 160 });
  const random = seeded(2);
  const values = times(10_001, () => 0.001 * 10_000 ** random.uniform());
  const wide = meter.createHistogram('wide');
  for (const value of values) wide.record(value);
  for (const [name, weight] of Object.entries({ signed: 2, weighted: 0.25 })) {
    const sketch = new Sketch();
    for (const value of [-30, -3, 0, 7, 70]) sketch.add(value, weight);
    const window = { start: Date.now(), end: Date.now(), count: sketch.count, sum: sketch.sum, sketch };
    const aggregates = [{ name, unit: '', kind: 'histogram', attributes: {}, ...window }];
    await sink.send({ source: { resource: {} }, aggregates }, {});
  }
  const server = await prometheus(t, { targets: [port] });
  await server.reaches('histogram_count(signed)', 10);
  await server.reaches('histogram_count(weighted)', 1.25);
  for (const name of ['signed', 'weighted']) {
    assertNear(await server.value(`histogram_quantile(0.1, ${name})`), -30, 0.011);
    assertNear(await server.value(`histogram_quantile(0.9, ${name})`), 70, 0.011);
  }
  const [{ histogram }] = await server.query('wide');
  assert.equal(histogram[1].buckets.length, 107);
  assertNear(await server.value('histogram_quantile(0.99, wide)'), exactQuantile(values, 0.99), 0.091);
});
