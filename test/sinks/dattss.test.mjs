import assert from 'node:assert/strict';
import { test } from 'node:test';
import { decode } from '@msgpack/msgpack';
import { dattssSink } from 'otel-sketch';
import { ACCEPTED, backend, diagnostics, receiver, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { instrumented, only } from '../support/sdk.mjs';

async function setUp(t, { answer, sink, ...options } = {}) {
  const { endpoint, requests } = await backend(t, answer);
  const setup = instrumented(t, {
    sinks: [dattssSink({ endpoint, authKey: 'k3y&=+x', ...sink })],
    ...options,
  });
  const commit = async () => {
    await setup.provider.forceFlush();
    return requests.at(-1).json();
  };
  return { ...setup, requests, commit };
}

test('one body serves both generations, with durations in milliseconds', async (t) => {
  const { meter, commit, requests } = await setUp(t);
  for (const millis of [80, 35, 410, 250, 143, 12])
    meter.createHistogram('db.query', { unit: 's' }).record(millis / 1000);
  const before = process.uptime();
  const { nam, upt, prt } = await commit();
  const [{ method, url, headers }] = requests;
  assert.deepEqual(
    [method, url, headers['content-type'], headers['content-encoding']],
    ['PUT', '/agg?auth=k3y%26%3D%2Bx', 'application/json', undefined],
  );
  assert.ok(nam === 'shop' && upt >= before && upt <= process.uptime());
  const { sum, bot, ...exact } = prt.ms[0];
  assert.deepEqual([prt.c, prt.g], [[], []]);
  assert.deepEqual(exact, {
    typ: 'ms',
    nam: 'db.query',
    pth: 'db.query',
    pct: 0.1,
    cnt: 6,
    min: 12,
    max: 410,
    fst: 80,
    lst: 12,
    top: 410,
    emp: false,
  });
  assertNear(sum, 930, 1e-12);
  assertNear(bot, 35);
});

for (const way of ['reader', 'exporter']) {
  test(`${way}: each instrument gets its type, and every figure is a number`, async (t) => {
    const { meter, commit } = await setUp(t, { way, sink: { process: 'my api/v2', percentile: 0.25 } });
    meter.createCounter('hits').add(5);
    meter.createHistogram('plain').record(0);
    meter.createHistogram('size', { unit: 'By' }).record(512);
    meter.createUpDownCounter('queue').add(-4);
    const { nam, prt } = await commit();
    const partials = Object.values(prt).flat();
    assert.equal(nam, 'my_api_v2');
    assert.deepEqual(
      partials.map(({ typ, pth, sum }) => `${typ} ${pth} ${sum}`),
      ['c hits 5', 'ms plain 0', 'g size 512', 'g queue -4'],
    );
    for (const partial of partials)
      assert.ok(Object.values(only(partial, 'cnt min max fst lst bot top')).every(Number.isFinite));
    assert.deepEqual(only((await commit()).prt.g[0], 'pth cnt sum lst pct'), {
      pth: 'queue',
      cnt: 1,
      sum: -4,
      lst: -4,
      pct: 0.25,
    });
  });

  test(`${way}: it commits every period, also with nothing recorded`, async (t) => {
    const { requests } = await setUp(t, { way, exportIntervalMillis: 20, sink: { process: 'idle' } });
    await until(() => requests.length >= 3);
    assert.deepEqual(only(requests[2].json(), 'nam prt'), { nam: 'idle', prt: { c: [], ms: [], g: [] } });
  });
}

test('names are valid and legible, and series with one name are merged', async (t) => {
  const { meter, commit } = await setUp(t);
  const counter = meter.createCounter('req');
  counter.add(1, { route: '/a b', method: 'GET' });
  counter.add(2, { method: 'GET', route: '/a/b' });
  for (const city of ['東京', '大阪', `${'x'.repeat(300)}1`, `${'x'.repeat(300)}2`]) counter.add(1, { city });
  meter.createHistogram('wait', { unit: 's' }).record(2);
  meter.createHistogram('wait', { unit: 'ms' }).record(500);
  for (const pool of ['a b', 'a/b']) meter.createUpDownCounter('open').add(3, { pool });
  const { prt } = await commit();
  assert.deepEqual(only(prt.c[0], 'nam sum cnt'), { nam: 'req.method:GET.route:_a_b', sum: 3, cnt: 2 });
  assert.equal(new Set(prt.c.map(({ nam }) => nam)).size, 5);
  for (const { nam } of prt.c) assert.match(nam, /^[A-Za-z0-9_.:-]{1,200}$/);
  assert.deepEqual(
    prt.ms.map((partial) => only(partial, 'cnt sum min max')),
    [{ cnt: 2, sum: 2500, min: 500, max: 2000 }],
  );
  assert.deepEqual(
    prt.g.map(({ lst }) => lst),
    [6],
  );
});

test('our server gets the units and attributes that the flat names lose', async (t) => {
  const { url, query } = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [dattssSink({ endpoint: url, process: 'api' })] });
  for (const route of ['/a b', '/a/b']) meter.createHistogram('wait', { unit: 's' }).record(0.5, { route });
  await provider.forceFlush();
  assert.deepEqual(
    (await query('wait', { by: 'route,service.name' })).map(({ attributes, unit, sum }) => [
      attributes,
      unit,
      sum,
    ]),
    ['/a b', '/a/b'].map((route) => [{ route, 'service.name': 'api' }, 's', 0.5]),
  );
});

for (const [generation, refusal] of [
  [2012, [503, 'Forbidden']],
  [2013, [500, { ok: false, error: { name: 'AuthenticationError', message: 'bad key k3y&=+x' } }]],
]) {
  test(`the ${generation} server's answer to a bad key is reported as one, and the data kept`, async (t) => {
    const { meter, provider, stats, errors } = await setUp(t, { answer: () => refusal });
    meter.createCounter('c').add(1);
    await assert.rejects(provider.forceFlush(), /credential was refused/);
    assert.equal(stats().dattss.pending, 1);
    assert.doesNotMatch(errors.join(), /k3y/);
  });
}

test('a body that the server calls malformed is not sent again', async (t) => {
  const { meter, provider, commit, stats } = await setUp(t, {
    answer: (_, n) => (n === 0 ? [500, 'Malformed Request'] : ACCEPTED),
  });
  meter.createCounter('bad').add(1);
  await assert.rejects(provider.forceFlush(), /dropped 1 points/);
  meter.createCounter('good').add(1);
  assert.equal((await commit()).prt.c[0].nam, 'good');
  assert.deepEqual([stats().dattss.dropped.refused, stats().dattss.delivered], [1, 1]);
});

const OF_VERSION_1 = { 'x-otel-sketch-deduplicates': '1' };
const OF_VERSION_2 = { ...OF_VERSION_1, 'x-otel-sketch-batch-version': '2' };

function versionsIn(request) {
  const { otelSketch } = request.json();
  if (otelSketch === undefined) return 'none';
  const { version, version2 } = decode(Buffer.from(otelSketch, 'base64'));
  return version2 ? `${version} and ${decode(version2).version}` : `${version}`;
}

for (const [server, answer, expected] of [
  ['an original server', () => ACCEPTED, ['none', 'none']],
  ['our server of version 1', () => [...ACCEPTED, OF_VERSION_1], ['1', '1']],
  ['our server of version 2', () => [...ACCEPTED, OF_VERSION_2], ['2', '2']],
  [
    'a server that goes back to version 1',
    (request, n) =>
      n === 0
        ? [...ACCEPTED, OF_VERSION_2]
        : [...(versionsIn(request) === '2' ? [400, {}] : ACCEPTED), OF_VERSION_1],
    ['2', '1', '1'],
  ],
]) {
  test(`after the first body, ${server} gets only what it reads`, async (t) => {
    const { meter, commit, requests, stats } = await setUp(t, { answer });
    for (let round = 0; round < 3; round++) {
      meter.createHistogram('wait').record(1);
      await commit();
    }
    assert.deepEqual([requests.map(versionsIn), stats().dattss.delivered], [['1 and 2', ...expected], 3]);
  });
}

test('our server hears through this sink that a gauge has ended', async (t) => {
  const { url, query } = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [dattssSink({ endpoint: url })] });
  const loads = new Map(Object.entries({ a: 10, b: 30 }));
  meter.createObservableGauge('load').addCallback((result) => {
    for (const [disk, load] of loads) result.observe(load, { disk });
  });
  await provider.forceFlush();
  loads.delete('b');
  await provider.forceFlush();
  assert.equal((await query('load', { by: '' }))[0].last, 10);
});

test('a name that other hosts may use gets an uptime that never falls, and one warning', async (t) => {
  const { port, requests } = await backend(t);
  const warnings = diagnostics();
  // Still this machine, but not by a name that says so.
  const sinks = [dattssSink({ endpoint: `http://[::ffff:127.0.0.1]:${port}` })];
  const { meter, provider } = instrumented(t, { sinks });
  for (const amount of [900, 100]) {
    meter.createCounter('hits').add(amount);
    await provider.forceFlush();
  }
  assert.deepEqual(
    requests.map((request) => only(request.json(), 'nam upt')),
    times(2, () => ({ nam: 'shop', upt: 1 })),
  );
  assert.equal(warnings.filter((warning) => /other hosts may use this process name/.test(warning)).length, 1);
});
