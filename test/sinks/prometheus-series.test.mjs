// Names, labels and the life of a series.
import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { OPEN_METRICS, samplesOf, scraped, scraperOf } from '../support/exposition.mjs';
import { listen, sharedClock } from '../support/harness.mjs';
import { isSdk1, resourceOf, view } from '../support/sdk.mjs';

const BARE = { withoutScopeInfo: true, withoutTargetInfo: true };
const linesOf = (text) => text.split('\n').filter((line) => line && !line.startsWith('#'));

test('names, labels, values and comments are those of the stock exporter', { skip: isSdk1 }, async (t) => {
  const stock = new PrometheusExporter({ preventServerStart: true, prefix: 'shop' });
  const resource = resourceOf({
    'service.name': 'shop',
    'process.pid': 7,
    'process.command_args': ['a', 'b'],
  });
  const views = [view({ instrumentName: 'viewed', boundaries: [1, 20, 300] })];
  const { provider, text } = await scraped(t, { prefix: 'shop' }, { readers: [stock], resource, views });
  const server = createServer((...exchange) => stock.getMetricsRequestHandler(...exchange));
  const theirs = scraperOf(`http://127.0.0.1:${await listen(t, server)}/metrics`);

  const meters = [
    provider.getMeter('plain'),
    provider.getMeter('@a/b', '2.1', { schemaUrl: 'https://example.com/1.2' }),
  ];
  const attributeSets = [
    {},
    { 'http.route': '/a"b\\c\nd', 'a--b': 1.5, ok: true, list: ['x', 'y'], __name__: 'n' },
    { größe: 'ü😀', 地域: '東京', quantile: '1', job: 'j' },
  ];
  const described = { description: 'With "quotes", a \\ and\na line', unit: 'By/s' };
  const recorders = meters.flatMap((meter, at) => {
    const named = (name) => `${name}${at ? '' : '.plain'}`;
    for (const create of [
      'createObservableCounter',
      'createObservableGauge',
      'createObservableUpDownCounter',
    ])
      meter[create](named(create), { unit: '1' }).addCallback((result) => result.observe(4.5, { cpu: 0 }));
    const adding = [
      meter.createCounter(named('jobs.done'), described),
      meter.createCounter(`${named('a-b/c__d')}.total`, { unit: 's' }),
      meter.createCounter(named('Subtotal')),
      meter.createUpDownCounter(named('open.total'), { unit: '{connection}' }),
    ];
    const recording = [
      meter.createGauge(named('heat'), { unit: 'Cel' }),
      meter.createHistogram(named('wait'), { unit: 'ms' }),
      meter.createHistogram(named('items')),
      meter.createHistogram(named('advised'), {
        unit: 's',
        advice: { explicitBucketBoundaries: [0.5, 7, 1e21] },
      }),
      ...(at ? [meter.createHistogram('viewed')] : []),
    ];
    return [...adding.map((one) => one.add.bind(one)), ...recording.map((one) => one.record.bind(one))];
  });
  const comparable = (body) => ({
    comments: body
      .split('\n')
      .filter((line) => line.startsWith('#'))
      .sort(),
    samples: samplesOf(body)
      .map(({ name, labels, value }) => JSON.stringify([name, Object.entries(labels).sort(), value]))
      .sort(),
  });
  for (const round of [[0, 5, 7, 250], [], [100, 20_000, 0.5, 1000]]) {
    for (const record of recorders)
      for (const attributes of attributeSets) for (const value of round) record(value, attributes);
    const expected = comparable(await theirs.text());
    assert.ok(expected.samples.length > 250);
    assert.deepEqual(comparable(await text()), expected);
  }
});

test("with unitSuffixes, names are those of OTel's specification", async (t) => {
  const { meter, text } = await scraped(t, { ...BARE, unitSuffixes: true });
  const cases = [
    ['Counter', 'sent', 'By', 'sent_bytes_total'],
    ['Counter', 'cpu.total', 's', 'cpu_seconds_total'],
    ['Counter', 'idle_seconds_total', 's', 'idle_seconds_total'],
    ['Counter', 'packets', '{packet}', 'packets_total'],
    ['Counter', 'events', '1', 'events_total'],
    ['Gauge', 'load', '1', 'load_ratio'],
    ['Gauge', 'speed', 'm/s', 'speed_meters_per_second'],
    ['Gauge', 'calls', '{call}/min', 'calls_per_minute'],
    ['Gauge', 'full', '%', 'full_percent'],
    ['Gauge', 'depth', 'sea "fathoms"', 'depth_sea_fathoms'],
    ['Gauge', 'odd', 'constructor', 'odd_constructor'],
  ];
  for (const [kind, name, unit] of cases)
    meter[`create${kind}`](name, { unit })[kind === 'Gauge' ? 'record' : 'add'](1);
  assert.deepEqual(
    linesOf(await text()),
    cases.map(([, , , name]) => `${name} 1`),
  );
  assert.match(await text(OPEN_METRICS), /^# UNIT sent_bytes bytes\n# TYPE sent_bytes counter$/m);
});

test('labels that Prometheus would refuse are mended, and series that it takes for one are one', async (t) => {
  const { meter, text } = await scraped(t, { ...BARE, boundaries: [] });
  const counter = meter.createCounter('jobs');
  counter.add(1, { 'a.b': 'x', a_b: 'y', '2xx': 'z' });
  for (const attributes of [{ code: 200 }, { code: '200' }, { code: 200, note: '' }])
    counter.add(1, attributes);
  const open = meter.createUpDownCounter('open');
  for (const pool of [1, '1']) open.add(2, { pool });
  meter.createHistogram('wait').record(3, { le: 'mine' });
  assert.deepEqual(linesOf(await text()), [
    'jobs_total{a_b="x;y",key_2xx="z"} 1',
    'jobs_total{code="200"} 3',
    'open{pool="1"} 4',
    'wait_bucket{key_le="mine",le="+Inf"} 1',
    'wait_count{key_le="mine"} 1',
    'wait_sum{key_le="mine"} 3',
  ]);
});

test('no series changes its name or falls because another appears', async (t) => {
  const { meter, text, errors, stats } = await scraped(t, { ...BARE, boundaries: [] });
  meter.createCounter('jobs_done').add(1_000_000);
  meter.createHistogram('queue_wait').record(2);
  await text();
  meter.createCounter('jobs.done').add(5);
  meter.createCounter('jobs-done', { unit: 'By' }).add(7);
  meter.createGauge('queue.wait').record(8);
  meter.createGauge('queue.wait.count').record(9);
  meter.createGauge('jobs/done').record(6);
  assert.deepEqual(linesOf(await text()), [
    'jobs_done_total 1000005',
    'queue_wait_bucket{le="+Inf"} 1',
    'queue_wait_count 1',
    'queue_wait_sum 2',
    'jobs_done 6',
  ]);
  assert.equal(stats().prometheus.dropped.refused, 3);
  assert.match(errors[0], /dropped 3 points: jobs-done: .* Rename one of them with a View/);
  const families = (await text(OPEN_METRICS)).match(/^# TYPE .*/gm);
  assert.deepEqual(families, [
    '# TYPE jobs_done_total unknown',
    '# TYPE queue_wait histogram',
    '# TYPE jobs_done gauge',
  ]);
});

test('a level ends when it is no longer observed, and a total once it has been idle for an hour', async (t) => {
  const clock = sharedClock(t, Date.now());
  const { meter, text, protobuf } = await scraped(t, BARE);
  let pools = ['a', 'b'];
  meter.createObservableGauge('open').addCallback((result) => {
    for (const pool of pools) result.observe(1, { pool });
  });
  meter.createUpDownCounter('steady').add(3);
  const counter = meter.createCounter('jobs');
  counter.add(5);
  const { created } = await protobuf('jobs_total');
  pools = ['b'];
  clock.set(Date.now() + 59 * 60_000);
  assert.deepEqual(linesOf(await text()), ['open{pool="b"} 1', 'steady 3', 'jobs_total 5']);
  clock.set(Date.now() + 2 * 60_000);
  assert.doesNotMatch(await text(), /jobs/);
  counter.add(1);
  assert.equal((await protobuf('jobs_total')).value, 0, 'it returns at zero, so that its rise is seen');
  const again = await protobuf('jobs_total');
  assert.equal(again.value, 1);
  assert.ok(again.created > created + 3_600_000);
});

test('past maxSeries, totals go on in an overflow series and the others stay as they are', async (t) => {
  const { meter, text, errors } = await scraped(t, { ...BARE, maxSeries: 2 });
  const counter = meter.createCounter('jobs');
  for (let user = 1; user <= 5; user++) {
    counter.add(user, { user });
    counter.add(1, { user: 1 });
    await text();
  }
  assert.deepEqual(linesOf(await text()), [
    'jobs_total{user="1"} 6',
    'jobs_total{user="2"} 2',
    'jobs_total{otel_metric_overflow="true"} 12',
  ]);
  assert.deepEqual(errors, [
    'prometheus: it holds maxSeries series, so new ones are counted in overflow series',
  ]);
});

test('a new total says when it began, or is first shown at zero', async (t) => {
  const { meter, text, protobuf, samples } = await scraped(t, {
    ...BARE,
    boundaries: [9],
    zeroFirst: true,
    createdSamples: true,
  });
  const before = Date.now();
  meter.createCounter('jobs').add(5);
  meter.createHistogram('wait').record(2);
  meter.createGauge('heat').record(7);
  const values = async () => samplesOf(await text()).map(({ value }) => value);
  assert.deepEqual(await values(), [0, 0, 0, 0, 0, 7]);
  assert.deepEqual(await values(), [5, 1, 1, 1, 2, 7]);
  for (const [name, family] of [
    ['jobs_total', 'jobs'],
    ['wait', 'wait'],
  ]) {
    const { created } = await protobuf(name);
    assert.ok(created >= before - 1 && created < Date.now());
    assert.equal((await samples(`${family}_created`, OPEN_METRICS))[0].value, created / 1000);
  }
});

test('a huge value costs a histogram none of its counts', async (t) => {
  for (const huge of [1.8e15, 2 ** 64, Number.MAX_VALUE]) {
    const { meter, provider, values, protobuf } = await scraped(t, { boundaries: [1] });
    const histogram = meter.createHistogram('wait');
    for (let round = 1; round <= 3; round++) {
      for (const value of [0.002, 0.002, huge]) histogram.record(value);
      await provider.forceFlush();
      histogram.record(0.002);
      assert.deepEqual(await values('wait_bucket'), [4 * round - 1, 5 * round - 1]);
      histogram.record(0.002);
      assert.equal((await protobuf('wait')).count, 5 * round);
    }
  }
});

test('a counter that is too large to rise begins anew, but only once it was scraped', async (t) => {
  const { meter, provider, values } = await scraped(t);
  const counter = meter.createCounter('jobs');
  counter.add(2 ** 64);
  await provider.forceFlush();
  counter.add(1);
  assert.deepEqual(await values('jobs_total'), [2 ** 64]);
  counter.add(3);
  assert.deepEqual(await values('jobs_total'), [3]);
});

test('an idle series stays until its last value was scraped', async (t) => {
  const clock = sharedClock(t, Date.now());
  const { meter, provider, values, answers } = await scraped(t, { zeroFirst: true });
  const counter = meter.createCounter('jobs');
  const addAndIdle = async (amount) => {
    counter.add(amount);
    await provider.forceFlush();
    clock.set(Date.now() + 2 * 3_600_000);
    await provider.forceFlush();
    await answers();
  };
  await addAndIdle(5);
  assert.deepEqual([await values('jobs_total'), await values('jobs_total')], [[0], [5]]);
  await addAndIdle(3);
  assert.deepEqual([await values('jobs_total'), await values('jobs_total')], [[8], []]);
});

test('of gauges with the same labels the one set last counts, and an up-down counter is not added to them', async (t) => {
  const clock = sharedClock(t, Date.now());
  const { meter, values, errors } = await scraped(t);
  const gauge = meter.createGauge('v.x');
  for (const [value, code] of [
    [10, 200],
    [0, '200'],
    [10, 200],
  ]) {
    clock.set(Date.now() + 1000);
    gauge.record(value, { code });
    assert.deepEqual([await values('v_x'), await values('v_x')], [[value], [value]]);
  }
  meter.createUpDownCounter('v_x').add(2, { code: 200 });
  assert.deepEqual(await values('v_x'), [10]);
  assert.match(errors[0], /v_x has these labels already from another kind of instrument/);
});
