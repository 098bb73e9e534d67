// Whatever is acknowledged can be read back, folded, forwarded and scraped.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { encode } from '@msgpack/msgpack';
import { otlpSink, statsumSink } from 'otel-sketch';
import { DELTA_COUNTER, folded, MINUTE, NOON, otlpBody, partial, postStatsum } from '../support/bodies.mjs';
import { ACCEPTED, backend, call, receiver, sharedClock, until } from '../support/harness.mjs';
import { exactQuantile, sorted, total } from '../support/numbers.mjs';
import { PROTOBUF, protobufOf } from '../support/protobuf.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const SEED = Number(process.env.SEED ?? 1);
const SIZES = [
  Number.MIN_VALUE,
  1e-320,
  2 ** -1022,
  1e-300,
  1e-9,
  0.1,
  1,
  5,
  2 ** 53,
  1e300,
  Number.MAX_VALUE,
];
const NUMBERS = [0, ...SIZES, ...SIZES.map((size) => -size)];
const TEXTS = [
  '',
  ' ',
  '\0',
  '\n"\\',
  '__proto__',
  'constructor',
  '地域',
  '😀',
  '\ud800',
  '{a="b"}',
  'x'.repeat(1000),
];
const DELTA = { aggregationTemporality: 1 };

const valuesOf = (random) => times(1 + random.below(4), () => random.pick(NUMBERS));
const finite = (value) => (Number.isFinite(value) ? value : undefined);

function summedOf(random, values) {
  const extremes = random.below(3) > 0 && { min: Math.min(...values), max: Math.max(...values) };
  return { count: values.length, sum: random.below(4) > 0 ? finite(total(values)) : undefined, ...extremes };
}

function explicitPoint(random, values) {
  const explicitBounds = [...sorted([...new Set(times(random.below(5), () => random.pick(NUMBERS)))])];
  const bucketCounts = times(explicitBounds.length + 1, () => 0);
  for (const value of values) bucketCounts[explicitBounds.filter((bound) => bound < value).length]++;
  return { ...summedOf(random, values), explicitBounds, bucketCounts };
}

/** At the finest scale, up to a random one, at which the values fit into 200 buckets. */
function exponentialPoint(random, values) {
  const zeroThreshold = random.pick([0, 0, 0, 2 ** -128, 1e-9, 1]);
  for (let scale = random.below(31) - 10; ; scale--) {
    const [positive, negative] = [1, -1].map((sign) => {
      const indexes = values
        .filter((value) => value * sign > zeroThreshold)
        .map(
          (value) =>
            Math.min(Math.ceil(Math.log2(value * sign) * 2 ** scale), Math.ceil(2 ** (10 + scale))) - 1,
        );
      const offset = indexes.length > 0 ? Math.min(...indexes) : random.pick([0, -(2 ** 31), 2 ** 31 - 1]);
      const span = Math.min(Math.max(offset, ...indexes) - offset + 1, 201);
      return {
        offset,
        bucketCounts: times(span, (at) => indexes.filter((index) => index === offset + at).length),
      };
    });
    if (positive.bucketCounts.length > 200 || negative.bucketCounts.length > 200) continue;
    const zeroCount = values.filter((value) => Math.abs(value) <= zeroThreshold).length;
    return { ...summedOf(random, values), scale, zeroThreshold, zeroCount, positive, negative };
  }
}

function otlpRequest(random, name, values) {
  const [field, pointOf] = random.pick([
    ['histogram', explicitPoint],
    ['exponentialHistogram', exponentialPoint],
  ]);
  const nanos = () => random.pick(['0', '1', `${Date.now() - 1}000000`, '18446744073709551615']);
  const odd = (point) => ({
    attributes: { [random.pick(TEXTS)]: random.pick(TEXTS) },
    startTimeUnixNano: nanos(),
    timeUnixNano: nanos(),
    ...point,
  });
  const numbers = () => values.map((asDouble) => odd({ asDouble }));
  const resource = { 'service.name': random.pick(TEXTS), 'host.name': random.pick(TEXTS) };
  const temporality = { aggregationTemporality: 1 + random.below(2) };
  const bodies = [
    otlpBody(
      name,
      field,
      DELTA,
      [odd({ ...pointOf(random, values), flags: random.pick([0, 2, 2 ** 31]) })],
      resource,
    ),
    otlpBody('histogram', field, temporality, [odd(pointOf(random, valuesOf(random)))], resource),
    otlpBody(`gauge${random.pick(TEXTS)}`, 'gauge', {}, numbers(), resource),
    otlpBody('sum', 'sum', { ...temporality, isMonotonic: random.below(2) === 0 }, numbers(), resource),
  ];
  return { resourceMetrics: bodies.flatMap(({ resourceMetrics }) => resourceMetrics) };
}

async function assertAllTaken(sending) {
  const { status, text } = await sending;
  assert.equal(status, 200, text);
  assert.doesNotMatch(text, /\bh\d+: /);
}

function statsumRequest(random, name, values) {
  const measures = [name, `measure${random.pick(TEXTS)}`].map((k) => ({ k, v: values }));
  return { counters: values.map((v) => ({ k: `counter${random.pick(TEXTS)}`, v })), measures };
}

/** Through the real exporter, which offers version 1 if the type of version 2 is refused. */
const batches = (refused) => async (t, url) => {
  const { endpoint } = await backend(t, async ({ headers, body }) => {
    const type = headers['content-type'];
    if (type.includes(refused)) return [415, { code: 'InvalidContentType' }];
    await assertAllTaken(postStatsum(url, body, { 'content-type': type }));
    return ACCEPTED;
  });
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint })] });
  return (random, name, values) => {
    const attributes = { [random.pick(TEXTS)]: random.pick([...TEXTS, ...NUMBERS, TEXTS]) };
    // The API lets no negative value into a histogram.
    for (const [at, value] of values.entries()) {
      values[at] = Math.abs(value);
      meter.createHistogram(name).record(values[at], attributes);
      meter.createHistogram('histogram').record(values[at]);
      meter.createCounter('counter').add(values[at], attributes);
      meter.createUpDownCounter('level').add(value, attributes);
      meter.createGauge('gauge').record(value);
    }
    return provider.forceFlush();
  };
};

/** Each makes a function that sends `values` as the histogram `name`, among other extreme points. */
const ROUTES = {
  'OTLP JSON':
    (_, url) =>
    (...given) =>
      assertAllTaken(call(`${url}/v1/metrics`, 'POST', otlpRequest(...given))),
  'OTLP protobuf':
    (_, url) =>
    (...given) =>
      assertAllTaken(call(`${url}/v1/metrics`, 'POST', protobufOf(otlpRequest(...given)), PROTOBUF)),
  'batches of version 1': batches('v2'),
  'batches of version 2': batches('nothing'),
  'statsum JSON':
    (_, url) =>
    (...given) =>
      assertAllTaken(postStatsum(url, statsumRequest(...given))),
  'statsum MessagePack':
    (_, url) =>
    (...given) =>
      assertAllTaken(
        postStatsum(url, encode(statsumRequest(...given)), { 'content-type': 'application/msgpack' }),
      ),
  DaTtSs: (_, url) => (random, name, values) => {
    const odd = (nam) => ({
      ...Object.fromEntries(
        ['sum', 'min', 'max', 'fst', 'lst', 'bot', 'top'].map((key) => [key, random.pick(NUMBERS)]),
      ),
      cnt: random.pick([0, ...SIZES]),
      nam,
    });
    const prt = { c: [odd('c')], g: [odd('g')], ms: [odd('ms'), { ...odd(name), cnt: values.length }] };
    return assertAllTaken(
      call(`${url}/agg`, 'PUT', { nam: random.pick(TEXTS), upt: random.pick(NUMBERS), prt }),
    );
  },
};

function assertClaimHolds({ name, quantiles, relativeAccuracy }, values) {
  if (!(relativeAccuracy < 1)) return;
  for (const [q, answer] of Object.entries(quantiles)) {
    const exact = exactQuantile(sorted(values), Number(q));
    // Below the smallest normal number, floats themselves are too far apart for a relative error.
    const allowed = Math.max(Math.abs(exact) * relativeAccuracy * (1 + 1e-9), 2 ** -1022);
    assert.ok(
      Math.abs(answer - exact) <= allowed,
      `${name} of ${values}: q${q} is ${answer} ± ${relativeAccuracy}`,
    );
  }
}

for (const [route, senderFor] of Object.entries(ROUTES)) {
  test(`${route}: extreme numbers, times and texts are read back, folded, scraped and forwarded`, async (t) => {
    const clock = sharedClock(t, NOON + MINUTE);
    const downstream = await backend(t, () => [200]);
    const forward = [otlpSink({ endpoint: downstream.endpoint })];
    const { url, get, log } = await receiver(t, { forward, forwardNames: 'otel' });
    const send = await senderFor(t, url);
    const random = seeded(SEED);
    const sent = new Map(times(Number(process.env.ROUNDS ?? 40), (n) => [`h${n}`, valuesOf(random)]));
    for (const [name, values] of sent) await send(random, name, values);

    const assertReadBack = async () => {
      const { metrics } = await get('metrics', { from: '-1h', q: '0.01,0.34,0.5,0.67,0.99' });
      for (const [name, values] of sent) {
        const entry = metrics.find((each) => each.name === name);
        assert.equal(entry?.count, values.length, `${name} of ${values}`);
        assertClaimHolds(entry, values);
      }
    };
    await assertReadBack();
    await folded(url);
    await assertReadBack();
    const scrape = (await call(`${url}/metrics`, 'GET')).text;
    for (const [name, { length }] of sent)
      assert.match(scrape, new RegExp(`^${name}(_\\w+)?_count\\{.*\\} ${length}$`, 'm'));

    clock.set(NOON + 6 * MINUTE);
    await until(() => {
      const forwarded = downstream.requests.map(({ body }) => body.toString('latin1')).join();
      const names = new Set(forwarded.match(/h\d+/g));
      return [...sent.keys()].every((name) => names.has(name));
    }, 150_000);
    assert.deepEqual(
      log.filter(({ level }) => level === 'error'),
      [],
    );
  });
}

test('OTLP: each defect costs its own point, or the points of its resource, and nothing else', async (t) => {
  const { url, query } = await receiver(t);
  const good = { count: 1, scale: 0, positive: { offset: 1, bucketCounts: [1] } };
  const defects = [
    { scale: 21 },
    { scale: -12 },
    { scale: 0.5 },
    { count: 2 },
    { min: 3, max: 2 },
    { positive: { offset: 2 ** 31 - 1, bucketCounts: [1] } },
    { positive: { offset: -(2 ** 31), bucketCounts: [1] } },
    { positive: { offset: 0, bucketCounts: [2, -1] } },
    { count: 1e308, positive: { offset: 0, bucketCounts: [1e308] } },
    { positive: { offset: 0, bucketCounts: times(2 ** 18 + 1, (at) => +(at === 0)) } },
    { timeUnixNano: 'soon' },
    { attributes: Object.fromEntries(times(10_001, (n) => [n, ''])) },
  ];
  const body = otlpBody('h', 'exponentialHistogram', DELTA, [
    good,
    ...defects.map((defect) => ({ ...good, ...defect })),
    good,
  ]);
  const [ofBadResource] = otlpBody('h', 'exponentialHistogram', DELTA, [good]).resourceMetrics;
  body.resourceMetrics.push({ ...ofBadResource, resource: { attributes: [1] } });
  const { partialSuccess } = (await call(`${url}/v1/metrics`, 'POST', body)).json();
  assert.deepEqual([partialSuccess.rejectedDataPoints, (await query('h'))[0].count], [defects.length + 1, 2]);
});

test('DaTtSs: a partial that NaN has spoilt costs that partial alone, and is counted', async (t) => {
  const { url, query } = await receiver(t);
  const ms = [
    { ...partial, nam: 'spoilt', sum: NaN },
    { ...partial, nam: 'sound' },
  ];
  assert.equal((await call(`${url}/agg`, 'PUT', { prt: { ms } })).status, 200);
  assert.deepEqual([await query('spoilt'), (await query('sound'))[0].sum], [[], partial.sum]);
  assert.match((await call(`${url}/metrics`, 'GET')).text, /points_total\{outcome="rejected"\} 1$/m);
});

test("an OTLP metric's description is kept, and one that is too long is cut", async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const downstream = await backend(t, () => [200]);
  const { url } = await receiver(t, {
    forward: [otlpSink({ endpoint: downstream.endpoint })],
    forwardNames: 'otel',
  });
  const body = otlpBody('jobs', 'sum', DELTA_COUNTER, [{ asDouble: 1 }]);
  body.resourceMetrics[0].scopeMetrics[0].metrics[0].description = `Jobs that are done${'.'.repeat(2000)}`;
  await assertAllTaken(call(`${url}/v1/metrics`, 'POST', protobufOf(body), PROTOBUF));
  clock.set(NOON + 6 * MINUTE);
  const { body: forwarded } = await until(() => downstream.requests[0]);
  assert.match(String(forwarded), /Jobs that are done\.{900,1006}[^.]/);
});
