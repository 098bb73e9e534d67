import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dattssSink, otlpSink, signalfxSink, statsumSink } from 'otel-sketch';
import { decodeMessage, encodeMessage } from '../../dist/encoding/otlp-schema.js';
import { ACCEPTED, backend, plainStatsum, scratch, until } from '../support/harness.mjs';
import { instrumented } from '../support/sdk.mjs';

const PROTOBUF = { 'content-type': 'application/x-protobuf' };
const OK = [200, '', PROTOBUF];
const partly = (rejectedDataPoints, errorMessage) => [
  200,
  Buffer.from(encodeMessage('Response', { partialSuccess: { rejectedDataPoints, errorMessage } })),
  PROTOBUF,
];

const otlpPoints = ({ body }) =>
  decodeMessage('Request', body)
    .resourceMetrics.flatMap(({ scopeMetrics = [] }) => scopeMetrics)
    .flatMap(({ metrics }) => metrics.flatMap(({ sum }) => sum.dataPoints))
    .map(({ attributes, asDouble }) => [attributes[0].value.stringValue, asDouble]);
const idIn = (name) => name.split(':')[1];

/** `read` gives a request's `[id, value]` pairs. */
const PROTOCOLS = {
  'cumulative OTLP': { sink: otlpSink, read: otlpPoints, accept: () => OK, isCumulative: true },
  'delta OTLP': { sink: otlpSink, options: { temporality: 'delta' }, read: otlpPoints, accept: () => OK },
  SignalFx: {
    sink: signalfxSink,
    options: { token: 'token' },
    read: (request) => (request.json().counter ?? []).map(({ dimensions, value }) => [dimensions.id, value]),
    accept: () => [200, '"OK"'],
  },
  DaTtSs: {
    sink: dattssSink,
    read: (request) => request.json().prt.c.map(({ nam, sum }) => [idIn(nam), sum]),
    accept: () => ACCEPTED,
  },
  statsum: {
    sink: statsumSink,
    read: (request) =>
      plainStatsum(request) === ACCEPTED ? request.json().counters.map(({ k, v }) => [idIn(k), v]) : [],
    accept: plainStatsum,
  },
};

/** `refuse` gets a request's ids, and may give an answer. Otherwise the request is applied. */
async function setUp(t, protocol, refuse, { sinkOptions, ...readerOptions } = {}) {
  const { sink, options, read, accept, isCumulative } = PROTOCOLS[protocol];
  const totals = new Map();
  const apply = (points) => {
    for (const [id, value] of points) totals.set(id, value + (isCumulative ? 0 : (totals.get(id) ?? 0)));
  };
  const { endpoint, requests } = await backend(t, (request) => {
    const points = read(request);
    const refusal = refuse(
      points.map(([id]) => id),
      (count) => apply(points.slice(0, count)),
    );
    if (!refusal) apply(points);
    return refusal ?? accept(request);
  });
  const sinks = [sink({ endpoint, ...options, ...sinkOptions })];
  const { meter, provider, stats } = instrumented(t, { sinks, ...readerOptions });
  const send = async (ids) => {
    for (const id of ids) meter.createCounter(id.startsWith('badMetric') ? 'b' : 'c').add(1, { id });
    await provider.forceFlush().catch(() => {});
  };
  const settled = () => until(() => stats()[sinks[0].name].pending === 0 && stats()[sinks[0].name]);
  const countsOf = (ids) => [...new Set(ids.map((id) => totals.get(id)))];
  return { send, settled, countsOf, requests, endpoint, provider };
}

const named = (prefix, count) => Array.from({ length: count }, (_, n) => prefix + n);
const GOOD = named('good', 300);
const MIXED = ['bad0', 'bad1', ...GOOD.slice(0, 77), 'bad2', ...GOOD.slice(77)];
const toBad = (status) => (ids) => (ids.some((id) => id.startsWith('bad')) ? [status] : undefined);

for (const [protocol, status] of [
  ...Object.keys(PROTOCOLS).map((protocol) => [protocol, 400]),
  ['cumulative OTLP', 500],
  ['statsum', 500],
]) {
  test(`${protocol}: series that get a ${status} cost no others, and are not searched for twice`, async (t) => {
    const { send, settled, countsOf, requests } = await setUp(t, protocol, toBad(status));
    await send(MIXED);
    await settled();
    const searching = requests.length;
    await send(MIXED);
    const { delivered, dropped } = await settled();
    assert.deepEqual([countsOf(GOOD), delivered, dropped.refused], [[2], 600, 6]);
    assert.ok(requests.length - searching < 15, `${requests.length - searching} requests`);
  });
}

test('a series that gets a 500 and is alone in its batch does not block the next batch', async (t) => {
  const { send, settled, countsOf } = await setUp(t, 'cumulative OTLP', toBad(500));
  await send(['bad']);
  await send(GOOD);
  await settled();
  assert.deepEqual(countsOf(GOOD), [1]);
});

for (const protocol of ['delta OTLP', 'SignalFx', 'DaTtSs']) {
  test(`${protocol}: a series that gets a 500 is soon sent apart, and nothing counts twice`, async (t) => {
    const ids = ['bad', ...GOOD.slice(0, 99)];
    const applyAndFail = (sent, apply) => toBad(500)(sent) && (apply(sent.length) ?? [500]);
    const { send, settled, countsOf } = await setUp(t, protocol, applyAndFail);
    for (let round = 0; round < 3; round++) await send(ids);
    const before = { ...(await settled()) };
    await send(ids);
    assert.deepEqual([(await settled()).delivered - before.delivered, countsOf(ids)], [99, [4]]);
  });
}

for (const [protocol, takesEmpty, lost] of [
  ['cumulative OTLP', false, 0],
  ['cumulative OTLP', true, 0],
  ['statsum', false, 0],
  ['delta OTLP', false, 3],
]) {
  test(`${protocol}: an outage of 500s loses ${lost} points (empty requests pass: ${takesEmpty})`, async (t) => {
    let failuresLeft = 0;
    const refuse = (ids) => ((ids.length > 0 || !takesEmpty) && failuresLeft-- > 0 ? [500] : undefined);
    const { send, settled } = await setUp(t, protocol, refuse);
    const ids = GOOD.slice(0, 3);
    await send(ids);
    failuresLeft = 6;
    for (let round = 0; round < 3; round++) await send(ids);
    const { delivered, uncertain, dropped } = await settled();
    assert.deepEqual([delivered, uncertain, dropped.refused], [12 - lost, lost, 0]);
  });
}

test('a metric with hundreds of refused series costs no other metric', async (t) => {
  const { send, settled, countsOf } = await setUp(t, 'delta OTLP', toBad(400));
  await send([...named('badMetric', 333), ...GOOD]);
  assert.deepEqual([(await settled()).dropped.refused, countsOf(GOOD)], [333, [1]]);
});

test('a backend that refuses everything gets a bounded number of requests', async (t) => {
  const { send, settled, requests } = await setUp(t, 'delta OTLP', () => [400]);
  await send(named('any', 2000));
  assert.equal((await settled()).dropped.refused, 2000);
  assert.ok(requests.length <= 120, `${requests.length} requests`);
});

for (const [protocol, how, answer] of [
  ['delta OTLP', 'a 400', () => [400]],
  ['delta OTLP', 'a 413', () => [413]],
  ['delta OTLP', 'rejecting all', (ids) => partly(ids.length, 'no')],
  ['cumulative OTLP', 'a 500', () => [500]],
  [
    'cumulative OTLP',
    'rejecting the rest',
    (ids, apply) => apply(60) ?? partly(ids.length - 60, 'at most 60 a request'),
  ],
]) {
  test(`${protocol}: a limit on points is learnt from ${how}`, async (t) => {
    const refuse = (ids, apply) => (ids.length > 60 ? answer(ids, apply) : undefined);
    const { send, settled, countsOf, requests } = await setUp(t, protocol, refuse);
    await send(GOOD);
    await settled();
    const learning = requests.length;
    await send(GOOD);
    assert.deepEqual(
      [(await settled()).delivered, countsOf(GOOD), requests.length - learning],
      [600, [2], 6],
    );
  });
}

test('deltas that a partial success rejects are not resent, and the next requests fit', async (t) => {
  const refuse = (ids, apply) => (ids.length > 60 ? (apply(60) ?? partly(ids.length - 60, '')) : undefined);
  const { send, settled } = await setUp(t, 'delta OTLP', refuse);
  await send(GOOD);
  await send(GOOD);
  const { delivered, dropped } = await settled();
  assert.deepEqual([delivered, dropped.refused], [460, 140]);
});

test('an OTLP request has 200 points, or maxPointsPerRequest', async (t) => {
  for (const [maxPointsPerRequest, expected] of [
    [undefined, [200, 100]],
    [120, [120, 120, 60]],
  ]) {
    const sinkOptions = { maxPointsPerRequest };
    const { send, requests } = await setUp(t, 'delta OTLP', () => undefined, { sinkOptions });
    await send(GOOD);
    assert.deepEqual(
      requests.map((request) => otlpPoints(request).length),
      expected,
    );
  }
});

test('totals that may have arrived are not sent under a new start by the process that finds them in the spool', async (t) => {
  let answer;
  const options = { spoolDir: scratch(t), exportTimeoutMillis: 1000 };
  const { send, endpoint, provider, requests } = await setUp(t, 'cumulative OTLP', () => answer, options);
  await send(['a']);
  answer = [504];
  await send(['a']);
  await provider.shutdown().catch(() => {});
  answer = undefined;
  const sent = requests.length;
  const { stats } = instrumented(t, { sinks: [otlpSink({ endpoint })], spoolDir: options.spoolDir });
  await until(() => stats().otlp.uncertain === 1);
  assert.deepEqual(requests.slice(sent).flatMap(otlpPoints), []);
});
