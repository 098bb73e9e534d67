import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { PrometheusSerializer } from '@opentelemetry/exporter-prometheus';
import { DataPointType, MeterProvider } from '@opentelemetry/sdk-metrics';
import { Sketch, statsdSink } from 'otel-sketch';
import { createMetrics } from 'otel-sketch/toolkit';
import { PATIENT_EXIT, receiver, run, script, until } from '../support/harness.mjs';
import { udpBackend } from '../support/lines.mjs';
import { assertNear, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, only, PullReader } from '../support/sdk.mjs';

const brief = ({ name, attributes, kind, sum, last }) =>
  `${name}${JSON.stringify(attributes).replace(/"|^\{\}$/g, '')} ${kind === 'gauge' ? last : sum}`;

function standalone(t, options) {
  const [batches, errors] = [[], []];
  const sinks = [{ name: 'own', send: ({ aggregates }) => batches.push(aggregates) }];
  const metrics = createMetrics({
    sinks,
    exportIntervalMillis: 3_600_000,
    onError: ({ message }) => errors.push(message),
    ...options,
  });
  t.after(() => metrics.shutdown());
  const report = () => metrics.flush().then(() => metrics.snapshot());
  return { metrics, batches, errors, report };
}

test('counters, markers, gauges and histograms, kept or asked for by name, under prefixes and attributes', async (t) => {
  const { metrics, report, batches } = standalone(t, { prefix: 'app' });
  const db = metrics.withPrefix('db').withAttributes({ zone: 'a', role: 'read' }).withPrefix('pool.');
  const bound = db.counter('bytes', { unit: 'By' }).bind({ role: 'write' });
  bound.add(5);
  db.counter('bytes', { unit: 'By' }).add(2, { role: 'write' });
  metrics.marker('starts').mark();
  metrics.gauge('size').set(-3);
  metrics.histogram('rows').record(9, { table: 't' });
  assert.deepEqual((await report()).map(brief), [
    'db.pool.bytes{role:write,zone:a} 7',
    'starts 1',
    'size -3',
    'rows{table:t} 9',
  ]);
  assert.equal(batches[0][0].name, 'app.db.pool.bytes');

  for (const _ of times(15, String)) await report();
  bound.add();
  assert.deepEqual((await report()).map(brief), ['db.pool.bytes{role:write,zone:a} 1', 'size -3']);
});

test('a timer takes a duration, starts and stops, and wraps what returns, throws or rejects', async (t) => {
  const { metrics, report } = standalone(t);
  let now = 0;
  t.mock.method(performance, 'now', () => now);
  const timer = metrics.timer('job');
  const taking = (millis, outcome) => () => {
    now += millis;
    return outcome();
  };
  timer.record(1);
  const stop = timer.start();
  now += 2;
  assert.deepEqual([stop(), stop(), timer.time(taking(4, () => 'value'))], [2, 2, 'value']);
  assert.throws(() => timer.time(taking(8, () => assert.fail('thrown'))), /thrown/);
  assert.equal(await timer.time(() => sleep(1).then(taking(16, () => 'later'))), 'later');
  await assert.rejects(
    timer.time(() => sleep(1).then(taking(32, () => assert.fail('rejected')))),
    /rejected/,
  );
  const object = {
    base: 40,
    add: timer.wrap(function (more) {
      now += 64;
      return this.base + more;
    }),
  };
  assert.equal(object.add(2), 42);
  assert.deepEqual(only((await report())[0], 'unit count sum'), { unit: 'ms', count: 7, sum: 127 });
});

test('a ready summary adds exactly, and no percentile is invented', async (t) => {
  const { metrics, report } = standalone(t);
  metrics.timer('t').record(2);
  metrics.timer('t').addSummary({ count: 3, sum: 12, sumSquares: 50 });
  assert.deepEqual(
    (await report()).map((each) => only(each, 'count sum sumSquares max sketch')),
    [{ count: 4, sum: 14, sumSquares: 54, max: undefined, sketch: undefined }],
  );
});

test('bad values never throw, and are counted', async (t) => {
  const { metrics, report } = standalone(t);
  const counter = metrics.counter('c');
  for (const value of [1, NaN, '2', null, Infinity]) counter.add(value);
  counter.add(1, {
    get unreadable() {
      throw new Error('no');
    },
  });
  metrics.timer('t').addSummary({ count: -1 });
  assert.deepEqual([(await report()).map(brief), metrics.stats().own.dropped.invalid], [['c 1'], 6]);
  assert.throws(() => metrics.sampled(0), /sampling rate/);
});

test('names are bounded: past the limit they share one, and idle ones make room', async (t) => {
  const { metrics, report, errors } = standalone(t);
  const kept = metrics.gauge('kept');
  kept.set(1);
  for (let n = 0; n < 25_000; n++) metrics.counter(`c${n}`).add();
  const full = await report();
  assert.deepEqual([full.length, brief(full.at(-1))], [20_001, 'otel_sketch.overflow.counter 5001']);
  assert.match(errors[0], /over 20000 metric names/);
  await report();
  kept.set(2);
  metrics.counter('new').add();
  assert.deepEqual((await report()).map(brief), ['kept 2', 'new 1']);
});

test('a handle that outlasts a crowd of names shares its series with the name, and a gauge stays', async (t) => {
  const { metrics, report } = standalone(t);
  const kept = metrics.counter('c').bind({});
  kept.add(1);
  metrics.gauge('g').set(42);
  await report();
  times(12_000, (n) => metrics.counter(`other${n}`).add());
  await report();
  await report();
  metrics.counter('c').add(100);
  kept.add(5);
  assert.deepEqual((await report()).map(brief).sort(), ['c 105', 'g 42']);
});

test('bound attributes stay as they were when their array changes', async (t) => {
  const { metrics, report } = standalone(t);
  const path = ['a'];
  const early = [metrics.counter('c').bind({ path }), metrics.withAttributes({ path }).counter('c')];
  path.push('b');
  for (const counter of early) counter.add(1);
  metrics.counter('c').add(10, { path });
  assert.deepEqual(
    (await report()).map(({ attributes, sum }) => [attributes.path, sum]),
    [
      [['a'], 2],
      [['a', 'b'], 10],
    ],
  );
});

test('a scope is reported when it ends, and what comes after that at once', async (t) => {
  const { metrics, report, batches } = standalone(t);
  const scope = metrics.withPrefix('req').scope({ route: '/' });
  const queries = scope.counter('queries');
  queries.add(2);
  queries.add(3);
  assert.deepEqual(await report(), []);
  scope.end();
  await until(() => batches.length === 1);
  queries.add(1);
  await until(() => batches.length === 2);
  assert.deepEqual(batches.flat().map(brief), ['req.queries{route:/} 5', 'req.queries{route:/} 1']);
});

test('collectors come and go in groups, and one that throws or hangs harms no other', async (t) => {
  const { metrics, report, errors } = standalone(t);
  const [pool, cache] = [
    metrics.withAttributes({ group: 'pool' }),
    metrics.withAttributes({ group: 'cache' }),
  ];
  const size = async (view) => view.gauge('size').set(await sleep(1, 4));
  const [throwing, hanging] = [() => assert.fail('broken'), () => new Promise(() => {})];
  for (const collector of [throwing, size, size, hanging]) pool.addCollector(collector);
  cache.addCollector(size);
  assert.deepEqual((await report()).map(brief), ['size{group:pool} 4', 'size{group:cache} 4']);
  assert.deepEqual(errors, ['a collector failed: broken', 'a collector failed: it took over 1000 ms']);
  for (const collector of [throwing, size, hanging]) pool.removeCollector(collector);
  assert.deepEqual((await report()).map(brief), ['size{group:cache} 4']);
});

test('sampling scales counts and sums back', async (t) => {
  t.mock.method(Math, 'random', seeded(1).uniform, { times: 40_000 });
  const { metrics, report } = standalone(t);
  const sampled = metrics.sampled(0.125);
  for (let n = 1; n <= 20_000; n++) {
    sampled.counter('c').add(3);
    sampled.timer('t').record(n);
    sampled.gauge('g').set(n);
  }
  const { c, t: timer, g } = Object.fromEntries((await report()).map((each) => [each.name, each]));
  assert.ok(timer.count % 8 === 0 && c.sum % 24 === 0 && c.sum !== 60_000);
  assertNear(c.sum, 60_000, 0.05);
  assertNear(timer.count, 20_000, 0.05);
  assertNear(timer.sketch.quantile(0.5), 10_000, 0.05);
  assert.deepEqual(only(g, 'count last'), { count: 20_000, last: 20_000 });
});

test('immediate mode passes each value on, and past its queue loses none', async (t) => {
  const { endpoint, lines } = await udpBackend(t);
  const toStatsd = standalone(t, { immediate: true, sinks: [statsdSink({ endpoint })] }).metrics;
  for (const millis of [12, 7]) toStatsd.timer('t').record(millis);
  toStatsd.counter('c').add(2);
  await until(() => lines().length === 3);
  assert.deepEqual(lines(), ['t:12|ms', 't:7|ms', 'c:2|c']);

  const { metrics, batches } = standalone(t, { immediate: true });
  times(10_500, () => metrics.marker('m').mark());
  await metrics.flush();
  assert.deepEqual([batches.flat().length, total(batches.flat().map(({ sum }) => sum))], [10_001, 10_500]);
});

test('it reports periodically, and when the process ends by itself', async (t) => {
  const { metrics, batches } = standalone(t, { exportIntervalMillis: 10 });
  metrics.gauge('g').set(1);
  await until(() => batches.length >= 2);
  const { url, query } = await receiver(t);
  await run(
    t,
    script(`import { createMetrics } from 'otel-sketch/toolkit'; createMetrics().counter('c').add(3);`),
    { env: { OTEL_EXPORTER_SKETCH_ENDPOINT: url, ...PATIENT_EXIT } },
  );
  assert.equal((await query('c'))[0].sum, 3);
});

test('given a SketchMetricReader, it reports with that reader until it is shut down', async (t) => {
  const { reader, meter, flush } = captured(t);
  const metrics = createMetrics({ reader });
  meter.createCounter('otel').add(1);
  metrics.timer('toolkit').record(2);
  assert.deepEqual(
    (await flush()).map((each) => only(each, 'name first')),
    [
      { name: 'otel', first: 1 },
      { name: 'toolkit', first: 2 },
    ],
  );
  await metrics.shutdown();
  metrics.timer('toolkit').record(2);
  assert.deepEqual(await flush(), []);
  assert.throws(() => createMetrics({ reader, sinks: [] }), /give sinks to the reader/);
});

test('it is a MetricProducer for any reader, of deltas or of totals', async () => {
  const [deltas, totals] = [createMetrics({ sinks: [] }), createMetrics({ sinks: [], cumulative: true })];
  const [ofDeltas, ofTotals] = [deltas, totals].map(
    (metrics) => new PullReader({ metricProducers: [metrics] }),
  );
  new MeterProvider({ readers: [ofDeltas, ofTotals] });
  deltas.timer('t').record(5);
  await deltas.flush();
  const [{ dataPointType, dataPoints }] = await ofDeltas.metrics();
  assert.deepEqual(
    [dataPointType, Sketch.fromExponentialHistogram(dataPoints[0].value).max],
    [DataPointType.EXPONENTIAL_HISTOGRAM, 5],
  );
  assert.deepEqual(await ofDeltas.metrics(), []);
  for (const expected of [/hits_total\S* 2/, /hits_total\S* 4/]) {
    totals.counter('hits').add(2);
    assert.match(new PrometheusSerializer().serialize((await ofTotals.collect()).resourceMetrics), expected);
  }
});
