import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import {
  countAt,
  DELTA_COUNTER,
  folded,
  MINUTE,
  NOON,
  otlpBody,
  postOtlp,
  postStatsum,
} from '../support/bodies.mjs';
import { call, receiver, setEnvironment, sharedClock } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { inSpan } from '../support/spans.mjs';

const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const where = (...conditions) => conditions.map((condition) => ['where', condition]);

/** Three hosts record seeded requests. Gives the raw values with their attributes. */
async function recordFleet(t, url) {
  const random = seeded(14);
  const raw = [];
  for (const host of ['web-1', 'web-2', 'db-1']) {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], resource });
    const histogram = meter.createHistogram('wait');
    times(1500, () => {
      const attributes = {
        route: random.pick(['/users', '/users/:id', '/*', '/a=b', 'a'.repeat(1000)]),
        status: random.pick([200, 404, 500, 503, '502']),
        ...random.pick([{}, { cached: true }, { cached: false }, { tags: ['x', 'y'] }]),
      };
      const value = random.latency();
      histogram.record(value, attributes);
      raw.push({ ...attributes, host, value });
    });
    await provider.shutdown();
  }
  return raw;
}

test('where selects exactly the values that were recorded under it', async (t) => {
  const { url, get } = await receiver(t);
  const raw = await recordFleet(t, url);
  const cases = [
    [['status=5*'], ({ status }) => status >= 500],
    [['status=200.0'], ({ status }) => status === 200],
    [['status=502'], ({ status }) => status === '502'],
    [['status!=5*', 'status!=404'], ({ status }) => status === 200],
    [['cached=True'], ({ cached }) => cached === true],
    [['cached!=true'], ({ cached }) => cached !== true],
    [['cached=*'], ({ cached }) => cached !== undefined],
    [['cached='], ({ cached }) => cached === undefined],
    [['tags=y'], ({ tags }) => tags],
    [['route=/users'], ({ route }) => route === '/users'],
    [['route=/*s*d'], ({ route }) => route === '/users/:id'],
    [['route=/\\*'], ({ route }) => route === '/*'],
    [['route=/a=b'], ({ route }) => route === '/a=b'],
    [
      ['host.name=web-*', 'route=/users*'],
      ({ host, route }) => host !== 'db-1' && route.startsWith('/users'),
    ],
    [['route=/users*s'], () => false],
    [['route=/user.'], () => false],
    [['constructor=*'], () => false],
    [[`route=${'*a'.repeat(15)}b*`], () => false],
  ];
  for (const _ of ['pieces', 'windows']) {
    for (const [conditions, isSelected] of cases) {
      const values = raw.filter(isSelected).map(({ value }) => value);
      values.sort((a, b) => a - b);
      const { series } = await get('query', [['name', 'wait'], ...where(...conditions)]);
      const { metrics } = await get('metrics', where(...conditions));
      for (const [entry] of [series, metrics]) {
        assert.deepEqual([entry?.count ?? 0, entry?.max], [values.length, values.at(-1)], String(conditions));
        const p95 = values[Math.floor(0.95 * (values.length - 1))];
        if (entry) assert.ok(Math.abs(entry.quantiles[0.95] / p95 - 1) <= entry.relativeAccuracy);
      }
    }
    await folded(url);
  }
});

test('below counts the raw values, but for those within the stated error of a threshold', async (t) => {
  const { url, query } = await receiver(t);
  const raw = await recordFleet(t, url);
  const thresholds = [-1, 0, 0.003, 0.05, 0.3, 1, 1000];
  const entries = await query('wait', { below: thresholds.join(), by: 'host.name' });
  assert.equal(entries.length, 3);
  for (const { attributes, below, relativeAccuracy } of entries) {
    const under = (limit) =>
      raw.filter(({ host, value }) => host === attributes['host.name'] && value <= limit).length;
    for (const threshold of thresholds) {
      const [least, most] = [-1, 1].map((side) => under(threshold * (1 + side * relativeAccuracy)));
      assert.ok(least <= below[threshold] && below[threshold] <= most, `${threshold}: ${below[threshold]}`);
    }
  }
  await countAt(url, 'c', Date.now(), 1);
  assert.equal((await query('c', { below: 1 }))[0].below, undefined);
});

test('the lists and /metrics take where, and attributes lists keys and values', async (t) => {
  const { url, get } = await receiver(t);
  await recordFleet(t, url);
  const listed = async (...parameters) => {
    const { attributes } = await get('attributes', [['name', 'wait'], ...parameters]);
    return Object.fromEntries(attributes.map(({ key, values }) => [key, values]));
  };
  assert.deepEqual(await listed(...where('route=/u*')), {
    cached: [false, true],
    'host.name': ['db-1', 'web-1', 'web-2'],
    route: ['/users', '/users/:id'],
    'service.name': ['shop'],
    status: [200, 404, 500, 503, '502'],
    tags: [['x', 'y']],
  });
  assert.deepEqual(await listed(['key', 'status'], ...where('status=50*')), { status: [500, 503, '502'] });

  const one = where('route=/users', 'status=404', 'cached=true');
  const { series } = await get('series', one);
  assert.deepEqual(series.map(({ attributes }) => attributes['host.name']).sort(), [
    'db-1',
    'web-1',
    'web-2',
  ]);
  const { processes } = await get('processes', where('host.name!=web-*'));
  assert.deepEqual(
    processes.map(({ host }) => host),
    ['db-1'],
  );
  const scraped = await call(`${url}/metrics?${new URLSearchParams(one)}`, 'GET');
  assert.equal(scraped.text.match(/^wait_count/gm).length, 1);
  assert.match((await call(`${url}/metrics?where=host.name=a`, 'GET')).text, /merged over all hosts/);

  await postOtlp(
    url,
    'ids',
    'sum',
    DELTA_COUNTER,
    times(1001, (id) => ({ asDouble: 1, attributes: { id: `${id}` } })),
  );
  const { attributes, truncated } = await get('attributes', { name: 'ids' });
  assert.deepEqual([attributes[0].values.length, attributes[0].truncated, truncated], [1000, true, true]);
});

test('combine chooses how the levels of live writers make one', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url, query } = await receiver(t);
  for (const [at, value] of [1000, 10, 60, 20].entries()) {
    clock.set(NOON + at * 1000);
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
    meter.createGauge('g').record(value, { at });
    meter.createUpDownCounter('u').add(value, { at });
    await (at === 0 ? provider.shutdown() : provider.forceFlush());
  }
  const levels = (name) =>
    Promise.all(
      ['', 'sum', 'mean', 'min', 'max', 'last'].map(
        async (combine) => (await query(name, { combine }))[0].last,
      ),
    );
  assert.deepEqual(await levels('g'), [30, 90, 30, 10, 60, 20]);
  assert.deepEqual(await levels('u'), [90, 90, 30, 10, 60, 20]);
});

test('times are UTC in any spelling, and what is no time is refused', async (t) => {
  setEnvironment(t, { TZ: 'Asia/Tokyo' });
  sharedClock(t, NOON + 1000);
  const { url, query } = await receiver(t);
  await countAt(url, 'c', NOON + 500, 1);
  const spellings = {
    [NOON - 2 * HOUR]: [
      ...['2030-01-15 10:00:00', '2030-01-15 10:00', '2030-01-15t10:00:00.5z', '2030-01-15 10:00 UTC'],
      ...['2030-01-15T11:00:00 01:00', '2030-01-15 05:30-0430', '20300115T100000Z', '20300115100000'],
      ...['203001151000', '-2h', 'now-2H', (NOON - 2 * HOUR) / 1000],
    ],
    [NOON - 12 * HOUR]: ['20300115', '2030-01-15'],
    [Date.UTC(2030, 0)]: ['2030', '2030-01', '203001'],
    0: ['0'],
  };
  for (const [time, texts] of Object.entries(spellings))
    for (const from of texts) assert.equal((await query('c', { from }))[0].start, Number(time), from);

  for (const [parameters, message] of [
    ...['20291319', '2029-02-30', '2029-01-01 25:00', '01/15/2030', '0x10', '-5', `${NOON}000`].map(
      (from) => [{ from }, /400 .*from must be a time/],
    ),
    [{ from: '-1M' }, /400 .*30d for a month/],
    [{ step: '1M' }, /400 .*30d for a month/],
    [{ where: 'route' }, /400 .*where must be key=pattern/],
    [{ where: '!=x' }, /400 .*where must be key=pattern/],
    [{ where: `a=${'*b'.repeat(17)}` }, /400 .*at most 16 stars/],
    [{ below: '300ms' }, /400 .*below must be/],
    [{ combine: 'avg' }, /400 .*combine must be one of sum, mean/],
  ])
    await assert.rejects(query('c', parameters), message);
});

test('every answer warns of a parameter that it ignores', async (t) => {
  const { url, get } = await receiver(t);
  for (const route of ['query', 'metrics', 'series', 'attributes', 'processes', 'projects']) {
    const needed = ['query', 'attributes'].includes(route) ? { name: 'c' } : {};
    assert.equal((await get(route, needed)).warnings, undefined);
    assert.deepEqual((await get(route, { ...needed, token: 'secret' })).warnings, [
      '"token" is not a parameter of this route, and is ignored',
    ]);
  }
  const { warnings } = await get('query', { name: 'c', 'host.name': 'x', start: '-1h', bins: 'yes' });
  assert.match(
    warnings.join('\n'),
    /^bins must be true.*\n"host.name".*where=key=pattern\n"start".*use from$/,
  );
  assert.match((await call(`${url}/metrics?a%0Ab=1`, 'GET')).text, /^# warning: "a\\nb" is not a parameter/);
});

test('ranges and steps at the edge of a retention are whole', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url, get, query } = await receiver(t);
  const first = NOON - 6 * HOUR;
  const minutes = times(360, (at) => ({
    start: first + at * MINUTE,
    end: first + at * MINUTE + 1000,
    asDouble: 1,
  }));
  await postOtlp(url, 'c', 'sum', DELTA_COUNTER, minutes);
  await folded(url);
  clock.set(NOON + 8 * DAY - 2 * HOUR + 20 * MINUTE);
  await folded(url);
  assert.equal((await query('c', { from: first, to: first + 265 * MINUTE }))[0].sum, 265);
  for (const step of [5, 30, 35, 90, 175, 235]) {
    const { series, warnings } = await get('query', { name: 'c', from: '-8d', step: `${step}m` });
    assert.ok(series.length > 0 || warnings, `${step}m`);
    for (const { start, end, sum } of series)
      assert.equal(sum, (Math.min(end, NOON) - start) / MINUTE, `${step}m`);
  }

  clock.set(NOON + 90 * DAY - 3 * HOUR + MINUTE);
  const { series, warnings } = await get('query', { name: 'c', from: '-90d', step: '2h' });
  assert.deepEqual(
    series.map(({ start, sum }) => [start, sum]),
    [[NOON - 2 * HOUR, 120]],
  );
  assert.match(warnings[0], /before 2030-01-15T09:00:00Z have expired/);
});

test('what has expired is in no list, and hosts that have are warned of', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const { url, get } = await receiver(t, { retention: '1m=1h,5m=8h,1h=8h', hostRetention: '2h' });
  const point = { asDouble: 5, attributes: { route: '/' } };
  await postOtlp(url, 'c', 'sum', DELTA_COUNTER, [point], { 'service.name': 'shop', 'host.name': 'a' });
  clock.set(NOON + 4 * HOUR);
  const all = { name: 'c', from: NOON };
  const merged = await get('query', { ...all, where: 'route=/' });
  assert.deepEqual([merged.series[0].sum, merged.warnings], [5, undefined]);
  for (const about of [{ by: 'host.name' }, { where: 'host.name=a' }]) {
    const { series, warnings } = await get('query', { ...all, ...about });
    assert.deepEqual(series, []);
    assert.match(warnings[0], /only since 2030-01-15T14:00:00Z \(--host-retention\)/);
  }
  assert.deepEqual(
    (await get('attributes', all)).attributes.map(({ key }) => key),
    ['route', 'service.name'],
  );

  clock.set(NOON + 10 * HOUR);
  for (const list of ['metrics', 'series', 'attributes', 'processes', 'projects'])
    assert.deepEqual((await get(list, all))[list], [], list);
  assert.doesNotMatch((await call(`${url}/metrics`, 'GET')).text, /^c_total/m);
});

test('a week of 1,000 series is answered, and a refusal names what would help', async (t) => {
  sharedClock(t, NOON);
  const { url, query } = await receiver(t);
  const ends = times(21, (at) => NOON - at * 8 * HOUR - MINUTE);
  const points = ends.flatMap((end) =>
    times(10, (route) => ({ start: end - 1000, end, asDouble: 1, attributes: { route: `/${route}` } })),
  );
  const ofHost = (host) =>
    otlpBody('c', 'sum', DELTA_COUNTER, points, { 'host.name': `web-${host}` }).resourceMetrics;
  const { status } = await call(`${url}/v1/metrics`, 'POST', { resourceMetrics: times(100, ofHost).flat() });
  assert.equal(status, 200);
  const sums = async (parameters) => (await query('c', { from: '-7d', ...parameters })).map(({ sum }) => sum);
  assert.deepEqual(
    await sums({ by: 'route' }),
    times(10, () => 2100),
  );
  assert.deepEqual(
    await sums({ by: 'route,host.name' }),
    times(1000, () => 21),
  );
  await assert.rejects(
    sums({ by: 'route,host.name', step: '1h' }),
    /422 .*a longer step.*where.*fewer attributes in by/,
  );
  assert.equal((await sums({ by: 'route,host.name', step: '1h', where: 'route=/1' })).length, 2100);
});

test('thousands of names are all listed, once and in order', async (t) => {
  const { url, get } = await receiver(t);
  const names = times(4500, (n) => `job.${(n * 7919) % 4500}`);
  await postStatsum(url, { counters: names.map((k) => ({ k, v: 1 })) });
  assert.deepEqual(await get('names'), { names: names.toSorted(), truncated: false });
});

test('a series is read whole after others of any form were passed over', async (t) => {
  const { url, query } = await receiver(t);
  const forms = [
    [1],
    [0, 0, 0],
    times(300, (n) => n - 150),
    times(99, (n) => 10 ** (6 * n - 300) % 1e100),
    times(500, (n) => n % 7),
  ];
  for (const options of [{}, { relativeAccuracy: 0.05, maxBins: 64 }]) {
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], ...options });
    const histogram = meter.createHistogram('wait');
    for (const [form, values] of [...forms, ...forms].entries())
      for (const value of values) histogram.record(value, { form }, inSpan(1 + (form % 3)));
    await provider.shutdown();
  }
  const asked = { by: 'form', bins: true, exemplars: true, from: Date.now() - HOUR, to: Date.now() + HOUR };
  const all = await query('wait', asked);
  assert.equal(all.length, 2 * forms.length);
  for (const entry of all)
    assert.deepEqual(await query('wait', { ...asked, where: `form=${entry.attributes.form}` }), [entry]);
});
