// A limit costs only what exceeds it.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { encode } from '@msgpack/msgpack';
import { statsumSink } from 'otel-sketch';
import {
  CUMULATIVE_COUNTER,
  DELTA_COUNTER,
  MINUTE,
  NOON,
  otlpBody,
  postOtlp,
  postStatsum,
} from '../support/bodies.mjs';
import { call, receiver, sharedClock } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { PROTOBUF, protobufOf } from '../support/protobuf.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const OVERFLOW = 'otel.metric.overflow';
const series = (count, point) => times(count, (id) => ({ attributes: { id: String(id) }, ...point }));
const joined = (bodies) => ({ resourceMetrics: bodies.flatMap(({ resourceMetrics }) => resourceMetrics) });
const overflowOf = async (query, name) =>
  (await query(name, { by: OVERFLOW })).filter(({ attributes }) => attributes[OVERFLOW]);

test("a Collector's batch of 8,192 resources is taken, and so is its next", async (t) => {
  const { url, query } = await receiver(t);
  const now = Date.now();
  for (const [asDouble, end] of [
    [1, now - 2000],
    [3, now - 1000],
  ]) {
    const ofHost = (host) =>
      otlpBody('c', 'sum', CUMULATIVE_COUNTER, [{ start: now - MINUTE, end, asDouble }], {
        'service.name': 'shop',
        'host.name': `h${host}`,
      });
    const reply = await call(`${url}/v1/metrics`, 'POST', protobufOf(joined(times(8192, ofHost))), PROTOBUF);
    assert.deepEqual([reply.status, reply.text], [200, '']);
  }
  assert.equal((await query('c'))[0].sum, 3 * 8192);
});

test('at the limit on series, known OTLP series count, and a new one overflows with a warning', async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 3 });
  const start = Date.now() - MINUTE;
  const send = (count, asDouble) =>
    postOtlp(
      url,
      'c',
      'sum',
      CUMULATIVE_COUNTER,
      series(count, { start, end: start + 1000 * asDouble, asDouble }),
    );
  assert.equal((await send(3, 1)).text, '{}');
  for (const value of [2, 5]) {
    const { partialSuccess } = (await send(4, value)).json();
    assert.equal(partialSuccess.rejectedDataPoints, 0);
    assert.match(partialSuccess.errorMessage, /limit of series/);
  }
  const sums = (await query('c', { by: `id,${OVERFLOW}` })).map(({ attributes, sum }) => [
    attributes.id ?? 'overflow',
    sum,
  ]);
  assert.deepEqual(Object.fromEntries(sums), { 0: 5, 1: 5, 2: 5, overflow: 5 });
});

test('at the limit on series, known statsum keys count beside a new one', async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 2 });
  for (const keys of ['ab', 'abc'])
    assert.equal((await postStatsum(url, { counters: [...keys].map((k) => ({ k, v: 1 })) })).status, 200);
  assert.deepEqual([(await query('a'))[0].sum, (await overflowOf(query, 'c'))[0].sum], [2, 1]);
});

test('the series of hosts that a deploy has replaced make room, and those of live hosts do not', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url, query } = await receiver(t, { maxSeries: 1000 });
  const report = (host, count = 400) =>
    postOtlp(url, 'c', 'sum', DELTA_COUNTER, series(count, { asDouble: 1 }), { 'host.name': host });
  for (let minute = 0; minute < 12; minute++) {
    clock.set(NOON + minute * MINUTE);
    assert.equal((await report(`deploy${Math.floor(minute / 3)}`)).text, '{}');
  }
  assert.deepEqual(await overflowOf(query, 'c'), []);
  await report('greedy', 700);
  assert.deepEqual([(await overflowOf(query, 'c'))[0].sum, (await report('deploy3')).text], [100, '{}']);
});

test('a run that has shut down leaves its places to the next at once', async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 10 });
  for (let run = 0; run < 5; run++) {
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
    for (let id = 0; id < 10; id++) meter.createGauge('g').record(run, { id });
    await provider.shutdown();
  }
  assert.deepEqual(await overflowOf(query, 'g'), []);
  assert.deepEqual(
    (await query('g', { by: 'id' })).map(({ last }) => last),
    times(10, () => 4),
  );
});

test('thousands of short runs of one resource lose nothing, also past 50,000 streams', async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 20 });
  const first = Date.now() - 10 * MINUTE;
  const run = (n) =>
    otlpBody(
      'c',
      'sum',
      CUMULATIVE_COUNTER,
      series(20, { start: first + 100 * n, end: first + 100 * n + 50, asDouble: 1 }),
      { 'service.name': 'job' },
    );
  for (let from = 0; from < 2600; from += 100) {
    const body = joined(times(100, (n) => run(from + n)));
    assert.equal((await call(`${url}/v1/metrics`, 'POST', body)).text, '{}');
  }
  assert.deepEqual(
    (await query('c', { by: 'id' })).map(({ sum }) => sum),
    times(20, () => 2600),
  );
});

test('OTLP points past the memory of one request are rejected, and those before them count', async (t) => {
  const { url, query } = await receiver(t);
  const wide = { count: 2, min: 1e-7, max: 1e7, explicitBounds: [1], bucketCounts: [1, 1] };
  const body = otlpBody(
    'h',
    'histogram',
    { aggregationTemporality: 1 },
    times(25_000, () => wide),
  );
  const { rejectedDataPoints, errorMessage } = (await call(`${url}/v1/metrics`, 'POST', body)).json()
    .partialSuccess;
  assert.match(errorMessage, /request is too large/);
  assert.equal((await query('h'))[0].count, 2 * (25_000 - rejectedDataPoints));
});

test('a large body means what a small one does, wherever its large parts lie', async (t) => {
  const { url, query } = await receiver(t);
  const random = seeded(1);
  const values = times(150_000, () => random.below(1000));
  const body = {
    padding: '\\",]}[{'.repeat(40_000),
    counters: times(9000, (n) => ({ k: n % 2 ? 'a"],[\\' : 'b}', v: n, also: [{}, []] })),
    wide: Object.fromEntries(times(30_000, (n) => [`k${n}`, null])),
    measures: [
      { k: 'small', v: [1] },
      { v: values, k: 'large' },
      { k: 'small', v: [2] },
    ],
  };
  const text = JSON.stringify(body);
  const spaced = JSON.stringify(body, null, '\t').replace('"measures":', `"measures"${' '.repeat(200_000)}:`);
  for (const each of [text, spaced]) assert.equal((await postStatsum(url, each)).status, 200);
  assert.equal((await postStatsum(url, encode(body), { 'content-type': 'application/msgpack' })).status, 200);

  const spoilt = [
    text.slice(0, -1),
    `${text}]`,
    `${text.slice(0, -1)},}`,
    text.replace('],"k":"large"', ',],"k":"large"'),
    text.replace('],"k":"large"', '},"k":"large"'),
    text.replace('"wide":', '"wide"'),
    text.replace(',"wide"', ',,"wide"'),
    text.replace(',"wide"', ' "wide"'),
    text.replace('"k29999":null', '"k29999":nul'),
  ];
  for (const each of spoilt) assert.equal((await postStatsum(url, each)).status, 400);
  const sums = await Promise.all(
    ['a"],[\\', 'b}', 'small', 'large'].map(async (name) => (await query(name))[0].sum),
  );
  assert.deepEqual(
    sums,
    [4500 ** 2, 4500 * 4499, 3, total(values)].map((sum) => 3 * sum),
  );
});

test('an object may have 50,000 keys, and one more gets a refusal that says so', async (t) => {
  const { url, query } = await receiver(t);
  for (const [keys, status] of [
    [50_000, 200],
    [50_001, 413],
  ]) {
    const body = { counters: [{ k: 'c', v: 1 }], wide: Object.fromEntries(times(keys, (n) => [`k${n}`, 0])) };
    const asJson = await postStatsum(url, body);
    const asMsgpack = await postStatsum(url, encode(body), { 'content-type': 'application/msgpack' });
    assert.deepEqual([asJson.status, asMsgpack.status], [status, status]);
    if (status === 413) assert.match(asJson.json().message, /more than 50000 keys/);
  }
  assert.equal((await query('c'))[0].sum, 2);
});

test('a list may have a million elements, and one more gets a refusal that says so', async (t) => {
  const { url, query } = await receiver(t);
  for (const [length, status] of [
    [1_000_000, 200],
    [1_000_001, 413],
  ]) {
    const body = { measures: [{ k: 'm', v: new Array(length).fill(1) }] };
    const asJson = await postStatsum(url, body);
    const asMsgpack = await postStatsum(url, encode(body), { 'content-type': 'application/msgpack' });
    assert.deepEqual([asJson.status, asMsgpack.status], [status, status]);
    if (status === 413) assert.match(asJson.json().message, /more than 1000000 elements/);
  }
  assert.equal((await query('m'))[0].count, 2_000_000);
});
