import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dattssSink, statsumSink } from 'otel-sketch';
import { countAt, folded, MINUTE, NOON, postStatsum, statsumBody } from '../support/bodies.mjs';
import { call, receiver, run, script, sharedClock, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented, only, resourceOf } from '../support/sdk.mjs';

const HOUR = 60 * MINUTE;

test('minutes roll up to 5 minutes and hours on the UTC clock, the same before and after folding', async (t) => {
  const now = NOON + 70 * MINUTE + 30_000;
  const clock = sharedClock(t, now);
  const { url, query } = await receiver(t);
  for (let minute = -5; minute <= 70; minute++) await countAt(url, 'c', NOON + minute * MINUTE + 20_000, 1);
  const sums = async (parameters) =>
    (await query('c', parameters)).map(({ start, end, sum }) => [
      (start - NOON) / MINUTE,
      (end - NOON) / MINUTE,
      sum,
    ]);
  for (const _ of ['pieces', 'windows']) {
    clock.set(now);
    assert.deepEqual(await sums({}), [[10, 71, 61]]);
    assert.deepEqual(await sums({ from: '-2h', step: '1h' }), [
      [-60, 0, 5],
      [0, 60, 60],
      [60, 120, 11],
    ]);
    assert.deepEqual(await sums({ from: '2030-01-15T13:03:00+01:00', to: NOON + 11 * MINUTE, step: 300 }), [
      [0, 5, 5],
      [5, 10, 5],
      [10, 15, 5],
    ]);
    assert.deepEqual(await sums({ from: (NOON - 3 * MINUTE) / 1000, to: '2030-01-15T13:07' }), [
      [-3, 67, 70],
    ]);
    await folded(url);
  }
});

test('windows expire, the finer first', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const { url, query, get } = await receiver(t, { retention: '1m=1h,5m=3h,1h=5h' });
  await countAt(url, 'c', NOON + 1000, 1);
  await folded(url);
  const at = async (hours, step) => {
    clock.set(NOON + hours * HOUR);
    await folded(url);
    return (await query('c', { from: NOON, step })).length;
  };
  assert.equal(await at(2, '5m'), 1);
  await assert.rejects(query('c', { from: NOON, step: '1m' }), /step must be a multiple of 5m/);
  assert.deepEqual([await at(4, '1h'), await at(7, '1h')], [1, 0]);
  await until(async () => (await get('projects')).projects.length === 0);
});

test('counters add; up-down counters add over live hosts, and gauges are averaged', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url, query, get } = await receiver(t);
  const host = async (name, ...values) => {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': name });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], resource });
    for (const value of values) {
      meter.createCounter('c').add(value);
      meter.createUpDownCounter('u').add(value);
      meter.createGauge('g').record(value);
      await provider.forceFlush();
    }
    return provider;
  };
  await (await host('gone', 1000)).shutdown();
  clock.set(NOON + 5 * MINUTE);
  await host('a', 1, 2);
  await host('a', 10);
  await host('b', 30);
  assert.deepEqual([(await query('c'))[0].sum, (await query('u'))[0].last], [1043, 43]);
  assert.deepEqual(only((await query('g'))[0], 'last min max count'), {
    last: 14,
    min: 1,
    max: 1000,
    count: 5,
  });
  const byHost = await query('u', { by: 'host.name', from: '-2m' });
  assert.deepEqual(
    Object.fromEntries(byHost.map(({ attributes, last }) => [attributes['host.name'], last])),
    { a: 13, b: 30 },
  );

  assert.deepEqual((await get('processes')).processes.map(({ host }) => host).sort(), [
    'a',
    'a',
    'b',
    'gone',
  ]);
  assert.deepEqual(
    (await get('metrics')).metrics.map(({ name, kind }) => `${name} ${kind}`),
    ['c counter', 'g gauge', 'u updown'],
  );
  assert.deepEqual(
    [(await get('series', { name: 'c' })).series.length, (await get('series')).series.length],
    [3, 11],
  );
});

test('a wrong client clock loses nothing', async (t) => {
  const { url, query } = await receiver(t);
  for (const days of [400, -400]) await countAt(url, 'c', Date.now() + days * 24 * HOUR, 1);
  const source = `
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    const now = Date.now;
    Date.now = () => now() - 3 * 3600000;
    const provider = new MeterProvider({ readers: [new SketchMetricReader()] });
    provider.getMeter('app').createCounter('c').add(10);
    await provider.shutdown();`;
  await run(t, script(source), { env: { OTEL_EXPORTER_SKETCH_ENDPOINT: url } });
  assert.equal((await query('c', { from: '-2m' }))[0].sum, 12);
});

test('a query that is wrong or too large says why', async (t) => {
  const { url, query } = await receiver(t);
  for (const [parameters, message] of [
    [{ name: '' }, /400 .*name is missing/],
    [{ q: '99' }, /400 .*q must be/],
    [{ step: '90s' }, /400 .*step must be a whole number of minutes/],
    [{ from: 'yesterday' }, /400 .*from must be/],
    [{ from: '-1h', to: '-2h' }, /400 .*from must not be after to/],
    [{ project: '../x' }, /400 .*InvalidProject/],
  ]) {
    await assert.rejects(query('c', parameters), message);
  }
  const { meter, provider } = instrumented(t, {
    sinks: [statsumSink({ endpoint: url })],
    cardinalityLimits: { counter: 30_000 },
  });
  times(20_001, (id) => meter.createCounter('c').add(1, { id }));
  await provider.forceFlush();
  await assert.rejects(query('c', { by: 'id' }), /422 .*more than 20000 entries/);
  assert.equal((await query('c'))[0].sum, 20_001);
});

test('/metrics has quantiles, counters that never go down, and valid text whatever the names', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url } = await receiver(t, { retention: '1m=1h,5m=1h,1h=30d' });
  const scrape = async () => (await call(`${url}/metrics?q=0.5`, 'GET')).text.split('\n').slice(0, -1);
  const ofDefault = async () => (await scrape()).filter((line) => line.includes('"default"'));
  const { meter, provider } = instrumented(t, { sinks: [dattssSink({ endpoint: url })] });
  meter.createHistogram('db.wait', { unit: 's' }).record(2, { 'a.b': 'say "hi"\\\n', quantile: 1 });
  meter.createGauge('db_wait_sum').record(3);
  await provider.shutdown();
  await postStatsum(url, {
    counters: [
      { k: '1 hit', v: 0.1 },
      { k: '1.hit', v: 2 },
      { k: 'debt', v: -1 },
    ],
  });
  const labels =
    'project="default",unit="s",a_b="say \\"hi\\"\\\\\\n",attribute_quantile="1",service_name="shop"';
  const first = await ofDefault();
  assert.match(first.splice(1, 1)[0], /^_1_hit_total\{project="default",distinct="\w+"\} 2$/);
  assert.deepEqual(first, [
    '_1_hit_total{project="default"} 0.1',
    `db_wait{${labels},quantile="0.5"} 2`,
    `db_wait_sum{${labels}} 2`,
    `db_wait_count{${labels}} 1`,
    'db_wait_sum_gauge{project="default",service_name="shop"} 3',
    'debt{project="default"} -1',
  ]);
  const types = (await scrape()).filter((line) => line.startsWith('# TYPE'));
  assert.equal(new Set(types.map((line) => line.split(' ')[2])).size, types.length);
  for (const type of ['db_wait summary', 'debt gauge', 'otel_sketch_server_requests_total counter'])
    assert.ok(types.includes(`# TYPE ${type}`));

  await folded(url);
  clock.set(NOON + 3 * HOUR);
  await folded(url);
  await postStatsum(url, { ...statsumBody, counters: [{ k: '1 hit', v: 1 }] });
  const later = await ofDefault();
  assert.deepEqual([later[0], later[2]], ['_1_hit_total{project="default"} 1.1', `db_wait_sum{${labels}} 2`]);
});
