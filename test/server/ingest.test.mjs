import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { connect } from 'node:net';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { decode, encode } from '@msgpack/msgpack';
import { otlpSink, statsumSink } from 'otel-sketch';
import {
  CUMULATIVE_COUNTER,
  dattssBody,
  folded,
  MINUTE,
  otlpBody,
  partial,
  postOtlp,
  postStatsum,
  statsumBody,
} from '../support/bodies.mjs';
import { backend, call, receiver } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, only } from '../support/sdk.mjs';

const SKETCHES = { 'content-type': 'application/vnd.otel-sketch.v1+msgpack' };
const MSGPACK = { 'content-type': 'application/msgpack' };
const FIXTURE = readFileSync(new URL('../fixtures/batch-v1.msgpack', import.meta.url));
const outcome = (reply) => `${reply.status} ${reply.json().code}`;

test('statsum: JSON and MessagePack, each answered in its own format', async (t) => {
  const { url, query } = await receiver(t);
  assert.equal(outcome(await postStatsum(url, statsumBody, {}, 'shop')), '200 PayloadAccepted');
  const packed = await postStatsum(
    url,
    encode(statsumBody),
    { 'content-type': 'application/x-msgpack' },
    'shop',
  );
  assert.deepEqual(
    [packed.headers['content-type'], decode(packed.bytes).code],
    ['application/msgpack', 'PayloadAccepted'],
  );
  assert.equal(
    outcome(
      await postStatsum(
        url,
        encode(statsumBody),
        { ...MSGPACK, accept: 'application/json, text/plain' },
        'shop',
      ),
    ),
    '200 PayloadAccepted',
  );
  const [wait] = await query('wait', { project: 'shop' });
  assert.deepEqual(only(wait, 'count sum min max'), { count: 9, sum: 216, min: 3, max: 65 });
  assertNear(wait.quantiles['0.5'], 4);
  assert.deepEqual([(await query('hits', { project: 'shop' }))[0].sum, await query('hits')], [15, []]);
});

test("statsum's refusals, none of which applies any part", async (t) => {
  const { url, query } = await receiver(t);
  const spoilt = { ...statsumBody, measures: [{ k: 'wait', v: [1, '2'] }] };
  const replies = [
    await postStatsum(url, statsumBody, {}, 'a.b'),
    await postStatsum(url, spoilt),
    await postStatsum(url, '{"counters": ['),
    await postStatsum(url, statsumBody, { 'content-type': 'text/plain' }),
    await call(`${url}/v1/project/shop`, 'GET'),
  ];
  assert.deepEqual(replies.map(outcome), [
    '400 InvalidProject',
    '400 InvalidPayload',
    '400 InvalidPayload',
    '415 InvalidContentType',
    '404 ResourceNotFound',
  ]);
  assert.match(replies[1].json().message, /the values of wait must be finite numbers/);
  assert.deepEqual(await query('hits'), []);
});

test('a request id counts once, also when its retries arrive while it is running', async (t) => {
  const { url, query } = await receiver(t);
  const id = randomUUID();
  const replies = await Promise.all(
    times(20, () => postStatsum(url, statsumBody, { 'x-statsum-request-id': id })),
  );
  await postStatsum(url, statsumBody, { 'x-statsum-request-id': id.toUpperCase() });
  assert.deepEqual([new Set(replies.map(outcome)).size, (await query('hits'))[0].sum], [1, 5]);
});

test('a byte-order mark, a charset, UTF-16, null or missing arrays, gzip and chunks are ordinary', async (t) => {
  const { url, query } = await receiver(t);
  const text = JSON.stringify({ counters: [{ k: 'grüße', v: 1 }], measures: null, unknown: 1 });
  const bodies = [
    [`\ufeff${text}\r\n`, { 'content-type': 'Application/JSON; charset=utf-8' }],
    [Buffer.from(`\ufeff${text}`, 'utf16le')],
    [gzipSync(text), { 'content-encoding': 'gzip' }],
    [text, { 'transfer-encoding': 'chunked' }],
    [
      {
        measures: [
          { k: 'empty', v: null },
          { k: 'signs', v: [-1, 0, 1] },
        ],
      },
    ],
  ];
  for (const [body, headers] of bodies) assert.equal((await postStatsum(url, body, headers)).status, 200);
  assert.deepEqual(
    [(await query('grüße'))[0].sum, await query('empty'), (await query('signs'))[0].quantiles['0.5']],
    [4, [], 0],
  );
  assert.match((await postStatsum(url, Buffer.from(text, 'latin1'))).json().message, /not valid UTF-8/);
});

test('DaTtSs of both generations gives exact statistics and estimates, and no percentile', async (t) => {
  const { url, query, get } = await receiver(t);
  const of2013 = {
    prt: {
      c: null,
      ms: [{ ...partial, pth: 'db.query', cnt: 2, sum: 70, min: 0, bot: 15, top: 10, emp: true }],
    },
  };
  for (const body of [dattssBody, of2013])
    assert.equal((await call(`${url}/agg?auth=DUMMY`, 'PUT', body)).text, '{"ok":true}');
  assert.deepEqual(
    only((await query('db.query'))[0], 'unit count sum min max estimates quantiles emphasis'),
    {
      ...{ unit: 'ms', count: 8, sum: 1000, min: 0, max: 410 },
      ...{ estimates: { bot: 30, top: 310 }, quantiles: {}, emphasis: true },
    },
  );
  assert.deepEqual(
    (await get('processes')).processes.map(({ name, uptime }) => [name, Math.round(uptime / 1000)]),
    [['api', 312]],
  );
  assert.match(
    (await call(`${url}/agg`, 'PUT', { prt: { c: [{ nam: 'x' }] } })).text,
    /"ok":false.*Malformed request: cnt of x must be/,
  );
});

test('OTLP: cumulative totals become deltas, over resets, retries and processes that look alike', async (t) => {
  const { url, query } = await receiver(t);
  const now = Date.now();
  const send = (start, ago, asInt) =>
    postOtlp(url, 'c', 'sum', CUMULATIVE_COUNTER, [{ start: now - MINUTE + start, end: now - ago, asInt }]);
  for (const point of [
    [1, 9000, '10'],
    [2, 8500, '100'],
    [1, 8000, '15'],
    [1, 8000, '15'],
    [2, 7500, '101'],
    [1, 8700, '12'],
    [1, 7000, '2'],
  ]) {
    assert.equal((await send(...point)).text, '{}');
  }
  await Promise.all([send(3, 3000, 1000), send(3, 2000, 2000), send(3, 1000, 3000)]);
  assert.equal((await query('c'))[0].sum, 15 + 101 + 2 + 3000);
});

test('OTLP: a point that makes no sense is a partial success, and a summary keeps its count and sum', async (t) => {
  const { url, query } = await receiver(t);
  const { partialSuccess } = (
    await postOtlp(url, 'g', 'gauge', {}, [{ asDouble: 'NaN' }, { asDouble: 2 }, { flags: 1 }])
  ).json();
  assert.deepEqual(partialSuccess, { rejectedDataPoints: 1, errorMessage: 'g: its value is NaN' });
  await postOtlp(url, 's', 'summary', {}, [
    { count: '4', sum: 10, quantileValues: [{ quantile: 0.5, value: 1 }] },
  ]);
  assert.deepEqual(
    [(await query('g'))[0].last, only((await query('s'))[0], 'count sum quantiles')],
    [2, { count: 4, sum: 10, quantiles: {} }],
  );
  assert.equal((await call(`${url}/v1/metrics`, 'POST', { resourceMetrics: 1 })).json().code, 3);
});

test('a batch of version 1 is still taken', async (t) => {
  const { url, query } = await receiver(t);
  assert.equal((await postStatsum(url, FIXTURE, SKETCHES)).status, 200);
  const [wait] = await query('wait', { by: 'route,service.name', from: '-9d' });
  assert.deepEqual(only(wait, 'unit attributes count sum'), {
    unit: 's',
    attributes: { route: '/', 'service.name': 'shop' },
    count: 3,
    sum: 7,
  });
  assertNear(wait.quantiles['0.5'], 2);
});

test('each limit gets a clear refusal', async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 3 });
  const counters = (count) => ({ counters: times(count, (n) => ({ k: `c${n}`, v: 1 })) });
  const asJson = { accept: 'application/json' };
  for (const [body, headers, expected] of [
    [' '.repeat(9e6), {}, /^413 .*over 8388608 bytes/],
    [' '.repeat(9e6), { 'transfer-encoding': 'chunked' }, /^413 /],
    [gzipSync(Buffer.alloc(1e8, ' ')), { 'content-encoding': 'gzip' }, /^413 /],
    ['['.repeat(5e6), {}, /^400 .*nests deeper than 32/],
    [
      Buffer.alloc(1e6, Buffer.from('dd00ffffff', 'hex')),
      { ...MSGPACK, ...asJson },
      /^400 .*nests deeper than 32/,
    ],
    [Buffer.from('ddffffffff', 'hex'), { ...MSGPACK, ...asJson }, /^400 .*cut short/],
    [{ measures: times(30_000, () => ({ k: 'wide', v: [1e-7, 1e7] })) }, {}, /^413 .*points and bins/],
    [{ counters: [{ k: 'x'.repeat(1025), v: 1 }] }, {}, /^400 .*longer than 1024/],
    [counters(4), {}, /^422 .*limit of 3 series/],
  ]) {
    const { status, text } = await postStatsum(url, body, headers);
    assert.match(`${status} ${text}`, expected);
  }
  assert.deepEqual([await query('c0'), (await postStatsum(url, counters(3))).status], [[], 200]);
});

test("past the limit on series, our exporters' new series fold into an overflow series", async (t) => {
  const { url, query } = await receiver(t, { maxSeries: 3 });
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
  for (let id = 0; id < 10; id++) meter.createCounter('c').add(1, { id });
  await provider.forceFlush();
  assert.deepEqual(
    (await query('c', { by: 'id,otel.metric.overflow' })).map(({ sum }) => sum),
    [1, 1, 1, 7],
  );
});

test('a slow client is cut off, and one that hangs up leaves nothing', async (t) => {
  const { url, query } = await receiver(t);
  const gone = request(`${url}/v1/project/default`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
  });
  gone.on('error', () => {}).write(JSON.stringify(statsumBody), () => gone.destroy());
  const slow = connect(new URL(url).port, '127.0.0.1');
  slow.write('POST /v1/project/default HTTP/1.1\r\nHost: loc');
  assert.match(String(await once(slow, 'data')), /^HTTP\/1.1 408/);
  assert.deepEqual(await query('hits'), []);
});

test('seeded mutations of each format get only clean answers, and leave the store readable', async (t) => {
  const { url, get, log } = await receiver(t);
  const ofOtlp = await backend(t, () => [200]);
  const { meter, provider } = instrumented(t, { sinks: [otlpSink({ endpoint: ofOtlp.endpoint })] });
  for (const value of [0, 1, 30]) meter.createHistogram('h').record(value, { list: ['a'], n: 1 });
  meter.createUpDownCounter('u').add(1);
  await provider.forceFlush();
  const buckets = {
    count: '3',
    sum: 9,
    min: 1,
    max: 5,
    explicitBounds: [2, 4],
    bucketCounts: ['1', '1', '1'],
    attributes: { a: 'b' },
  };
  const formats = [
    ['POST', '/v1/project/default', {}, statsumBody],
    ['POST', '/v1/project/default', MSGPACK, encode(statsumBody)],
    ['POST', '/v1/project/default', SKETCHES, FIXTURE],
    ['PUT', '/agg', {}, dattssBody],
    ['POST', '/v1/metrics', {}, otlpBody('h', 'histogram', { aggregationTemporality: 2 }, [buckets])],
    ['POST', '/v1/metrics', { 'content-type': 'application/x-protobuf' }, ofOtlp.requests[0].body],
  ];
  const random = seeded(1);
  const ODD = [
    null,
    -1,
    0,
    1e308,
    -1e308,
    1e-320,
    0.5,
    '',
    'NaN',
    '-5',
    '\0',
    '__proto__',
    true,
    [],
    [[]],
    {},
    { toString: 1 },
  ];
  const mutate = (body) => {
    if (!(body instanceof Uint8Array) && random.below(4) > 0) {
      return JSON.stringify(body, (key, value) => (key && random.below(15) === 0 ? random.pick(ODD) : value));
    }
    const bytes = Buffer.from(body instanceof Uint8Array ? body : JSON.stringify(body));
    for (let flips = 1 + random.below(3); flips > 0; flips--)
      bytes[random.below(bytes.length)] = random.pick([0, 0x7f, 0xff, random.below(256)]);
    return random.below(10) === 0 ? bytes.subarray(0, random.below(bytes.length)) : bytes;
  };
  for (const [method, path, headers, body] of formats) {
    const statuses = new Set();
    for (let round = 0; round < 40; round++) {
      for (const { status } of await Promise.all(
        times(15, () => call(url + path, method, mutate(body), headers)),
      ))
        statuses.add(status);
    }
    statuses.delete(413);
    assert.deepEqual(
      [...statuses].sort(),
      [200, 400],
      `${path} ${log.filter(({ level }) => level === 'error').map(({ message }) => message)}`,
    );
  }
  await folded(url);
  assert.ok((await get('metrics', { from: '-9d' })).metrics.length > 5);
  assert.equal((await call(`${url}/metrics`, 'GET')).status, 200);
  assert.deepEqual(
    log.filter(({ level }) => level === 'error'),
    [],
  );
});
