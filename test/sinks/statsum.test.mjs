import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { ACCEPTED, backend, plainStatsum } from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const SKETCH_TYPE = 'application/vnd.otel-sketch.v2+msgpack';
const MINUTE = 60_000;

async function setUp(t, answer, options = () => ({})) {
  const { endpoint, requests } = await backend(t, answer);
  const setup = instrumented(t, {
    sinks: [statsumSink({ endpoint, project: 'shop', ...options(endpoint) })],
  });
  const send = async () => {
    setup.meter.createCounter('c').add(1);
    await setup.provider.forceFlush();
    return requests.at(-1);
  };
  const accepted = () => requests.filter(({ status }) => status === 200).map((request) => request.json());
  return { ...setup, requests, send, accepted };
}

test('a secret signs tokens for 25 minutes, and they rotate after 10', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: 1_800_000_000_000 });
  const { send } = await setUp(t, undefined, () => ({ secret: 'hush' }));
  const { method, url, headers } = await send();
  assert.deepEqual(
    [method, url, headers.accept, headers['content-type']],
    ['POST', '/v1/project/shop', 'application/json', SKETCH_TYPE],
  );
  assert.match(headers['x-statsum-request-id'], /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
  const [header, claims, signature] = headers.authorization.replace('bearer ', '').split('.');
  assert.deepEqual(
    [header, claims].map((part) => JSON.parse(Buffer.from(part, 'base64url'))),
    [
      { alg: 'HS256', typ: 'JWT' },
      { project: 'shop', exp: 1_800_000_000 + 25 * 60 },
    ],
  );
  assert.equal(signature, createHmac('sha256', 'hush').update(`${header}.${claims}`).digest('base64url'));
  t.mock.timers.tick(9 * MINUTE);
  assert.equal((await send()).headers.authorization, headers.authorization);
  t.mock.timers.tick(MINUTE);
  assert.notEqual((await send()).headers.authorization, headers.authorization);
});

test('a fixed token is sent as it is', async (t) => {
  const { send } = await setUp(t, undefined, () => ({ token: 'a.b.c' }));
  assert.equal((await send()).headers.authorization, 'bearer a.b.c');
});

test('a configurer names the server and the token, and is asked again when it expires or fails', async (t) => {
  const asked = [];
  const { send, errors } = await setUp(t, undefined, (endpoint) => ({
    async configurer(project) {
      if (asked.push(project) === 1) throw new Error('vault is sealed');
      return {
        baseUrl: `${endpoint}/via/`,
        token: `t${asked.length}`,
        expires: new Date(asked.length === 2 ? 1 : 9e12).toISOString(),
      };
    },
  }));
  const sent = [await send(), await send(), await send()];
  assert.deepEqual(
    sent.map(({ headers }) => headers.authorization),
    ['bearer t2', 'bearer t3', 'bearer t3'],
  );
  assert.deepEqual([sent[0].url, asked[0]], ['/via/v1/project/shop', 'shop']);
  assert.match(errors[0], /the configurer failed: vault is sealed/);
});

test('after a 415 it sends plain JSON, loses nothing, and offers sketches again an hour later', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const { meter, send, requests, accepted } = await setUp(t, plainStatsum);
  for (const seconds of [0.004, 0.003, 0.065])
    meter.createHistogram('db', { unit: 's' }).record(seconds, { table: 'users', op: 'get' });
  for (const value of [9, 7]) meter.createGauge('level').record(value);
  const { headers } = await send();
  assert.equal(headers['content-encoding'], undefined);
  const [{ counters, measures }] = accepted();
  const [{ k, v }, gauge] = measures;
  assert.deepEqual([counters, gauge], [[{ k: 'c', v: 1 }], { k: 'level', v: [7] }]);
  assert.deepEqual([k, v.length, v[0], v[2]], ['db.op:get.table:users', 3, 3, 65]);
  assertNear(v[1], 4);

  await send();
  t.mock.timers.tick(61 * MINUTE);
  await send();
  assert.deepEqual(
    requests.map(({ status }) => status),
    [415, 415, 200, 200, 415, 415, 200],
  );
});

test('many values go in bounded requests, of which only a failed one is sent again', async (t) => {
  const answer = (request, n) =>
    n === 3 ? [500] : request.body.length > 48_000 ? [413] : plainStatsum(request);
  const { meter, provider, requests, accepted } = await setUp(t, answer);
  const values = times(23_456, seeded(1).latency);
  for (const value of values) meter.createHistogram('h').record(value);
  await provider.forceFlush();
  const ids = requests.map(({ headers }) => headers['x-statsum-request-id']);
  assert.deepEqual(
    requests.map(({ status }) => status),
    [415, 415, 413, 500, 200, 200, 200, 200, 200],
  );
  assert.deepEqual([ids[3], requests[3].body, new Set(ids.slice(4)).size], [ids[4], requests[4].body, 5]);
  const sent = accepted().flatMap(({ measures }) => measures[0].v);
  assert.equal(sent.length, values.length);
  assertNear(exactQuantile(sorted(sent), 0.99), exactQuantile(sorted(values), 0.99));
});

test('sampleRatio keeps the shape, the extremes and every series', async (t) => {
  const { meter, provider, accepted } = await setUp(t, plainStatsum, () => ({ sampleRatio: 0.01 }));
  const histogram = meter.createHistogram('h');
  for (let n = 1; n <= 100_000; n++) histogram.record(n, { series: 'large' });
  for (let series = 0; series < 50; series++)
    for (const value of [1.25, 2, 3, 4, 5.75]) histogram.record(value, { series });
  await provider.forceFlush();
  const [large, ...small] = accepted().flatMap(({ measures }) => measures.map(({ v }) => v));
  assert.deepEqual([large.length, large[0], large.at(-1)], [1000, 1, 100_000]);
  assertNear(exactQuantile(large, 0.5), 50_000);
  assert.deepEqual(small, Array(50).fill([1.25, 5.75]));
});

for (const [what, unit, draw, isWhole] of [
  ['fractions', '', (random) => random.latency()],
  ['fractions of a second', 's', (random) => random.latency() / 1000],
  ['whole numbers', '', (random) => random.below(3000), true],
  ['whole milliseconds, in seconds', 's', (random) => random.below(3000) / 1000, true],
]) {
  test(`${what} go with few digits, each within 1%, and with the exact extremes`, async (t) => {
    const { meter, provider, accepted } = await setUp(t, plainStatsum);
    const random = seeded(2);
    const recorded = times(8000, () => draw(random));
    for (const value of recorded) meter.createHistogram('h', { unit }).record(value);
    await provider.forceFlush();
    const values = sorted(recorded).map((value) => (unit ? value * 1000 : value));
    // A product such as 4.1000000000000005 may lose its noise.
    const rounded = (value) => value.toPrecision(15);
    const sent = accepted().flatMap(({ measures }) => measures[0].v);
    assert.deepEqual(
      [sent.length, sent[0], sent.at(-1)].map(rounded),
      [values.length, values[0], values.at(-1)].map(rounded),
    );
    assert.ok(sent.every((value, at) => Math.abs(value - values[at]) <= values[at] / 100));
    assert.ok(
      sent
        .slice(1, -1)
        .every((value) => value === Number(value.toPrecision(4)) || [sent[0], sent.at(-1)].includes(value)),
    );
    assert.equal(sent.every(Number.isInteger), isWhole === true);
  });
}

test('a refused token is refreshed once; then the refusal is reported and the data kept', async (t) => {
  let [valid, issued] = ['t2', 0];
  const refusal = [401, { code: 'AuthenticationFailed', message: 'no' }];
  const answer = ({ headers }) => (headers.authorization === `bearer ${valid}` ? ACCEPTED : refusal);
  const { send, provider, errors, stats, requests } = await setUp(t, answer, () => ({
    configurer: () => ({ token: `t${++issued}` }),
  }));
  await send();
  assert.deepEqual([errors, issued], [[], 2]);
  valid = 'none';
  await assert.rejects(send(), /401 \(no\); the credential was refused and the data is kept/);
  assert.deepEqual([requests.length, stats().statsum.pending], [4, 1]);
  valid = `t${issued + 1}`;
  await provider.forceFlush();
  assert.equal(stats().statsum.delivered, 2);
});
