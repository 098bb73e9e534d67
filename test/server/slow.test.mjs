import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Sketch } from 'otel-sketch';
import { MINUTE, NOON, otlpBody, postStatsum } from '../support/bodies.mjs';
import { call, receiver, sharedClock } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';

const RUNS = 100;

/** Sends `{ attributes, value }`s as a sketch for each series. */
async function send(url, name, requests, end = Date.now()) {
  const series = new Map();
  for (const { attributes, value } of requests) {
    const key = Object.values(attributes).join();
    if (!series.has(key)) series.set(key, { attributes, sketch: new Sketch() });
    series.get(key).sketch.add(value);
  }
  const points = Array.from(series.values(), ({ attributes, sketch }) => ({
    ...sketch.toExponentialHistogram(),
    attributes,
    start: end - 1000,
    end,
  }));
  const body = otlpBody(name, 'exponentialHistogram', { aggregationTemporality: 1 }, points);
  const { status, text } = await call(`${url}/v1/metrics`, 'POST', body);
  assert.deepEqual([status, text], [200, '{}']);
}

/** A fleet of uneven hosts, routes and versions, with some requests that have an id of their own. */
function drawFleet(random) {
  const between = (low, high) => low + (high - low) * random.uniform();
  const valuesOf = (prefix, count) => times(count, (n) => `${prefix}${n}`);
  const choices = {
    'host.name': valuesOf('web-', 2 + random.below(11)),
    route: valuesOf('/r', 2 + random.below(4)),
    version: valuesOf('v', 2),
  };
  // Earlier values get more traffic, and no two hosts are equally fast.
  const skew = between(1, 1.6);
  const pick = (values) => values[Math.floor(random.uniform() ** skew * values.length)];
  const speeds = new Map(choices['host.name'].map((host) => [host, between(0.98, 1.02)]));
  const [median, sigma] = [10 ** between(-3, 3), between(0.3, 0.9)];
  const requests = times(Math.round(10 ** between(3.4, 4.2)), (n) => {
    const attributes = Object.fromEntries(Object.entries(choices).map(([key, all]) => [key, pick(all)]));
    // An id is most often on a request that went badly.
    const value = median * speeds.get(attributes['host.name']) * Math.exp(sigma * random.normal());
    if (n < 30) attributes.id = `id-${n}`;
    return { attributes, value: n < 3 ? value * 1000 : value };
  });
  return { choices, requests, between, sigma };
}

/** Makes all or some of the requests with one value slower, or lets some run into a timeout. */
function plant(random, { choices, requests, between, sigma }) {
  const key = random.pick(Object.keys(choices));
  const value = random.pick(choices[key]);
  const [factor, share] = [Math.exp(sigma * between(2, 5)), between(0.15, 0.5)];
  const timeout = 2000 * requests.at(-1).value;
  const slowed = random.pick([
    (usual) => usual * factor,
    (usual) => (random.uniform() < share ? usual * factor * 2 : usual),
    (usual) => (random.uniform() < share ? timeout : usual),
  ]);
  for (const request of requests)
    if (request.attributes[key] === value) request.value = slowed(request.value);
  return `${key}=${value}`;
}

const named = ({ causes }) => causes.map(({ key, value }) => `${key}=${value}`);

test('the planted cause ranks first in at least 95 of 100 incidents', async (t) => {
  const { url, get } = await receiver(t);
  const missed = [];
  for (let seed = 1; seed <= RUNS; seed++) {
    const random = seeded(seed);
    const fleet = drawFleet(random);
    const cause = plant(random, fleet);
    await send(url, `incident.${seed}`, fleet.requests);
    const [first] = named((await get('slow', { name: `incident.${seed}` })).series[0]);
    if (first !== cause) missed.push(`seed ${seed}: ${first} for ${cause}`);
  }
  t.diagnostic(`found ${RUNS - missed.length} of ${RUNS}`);
  assert.ok(missed.length <= 5, missed.join('\n'));
});

test('no cause is named in at least 95 of 100 calm runs', async (t) => {
  const { url, get } = await receiver(t);
  const alarms = [];
  for (let seed = 1001; seed <= 1000 + RUNS; seed++) {
    const { requests } = drawFleet(seeded(seed));
    await send(url, `calm.${seed}`, requests);
    const [answer] = (await get('slow', { name: `calm.${seed}` })).series;
    assert.equal(answer.count, requests.length);
    if (answer.causes.length > 0) alarms.push(`seed ${seed}: ${named(answer)}`);
  }
  t.diagnostic(`quiet in ${RUNS - alarms.length} of ${RUNS}`);
  assert.ok(alarms.length <= 5, alarms.join('\n'));
});

test('its counts are those of the raw values, under where and at any quantile', async (t) => {
  const { url, get } = await receiver(t);
  const random = seeded(7);
  const requests = times(20_000, (n) => ({
    attributes: { 'host.name': `web-${n % 5}`, route: n % 2 ? '/a' : '/b' },
    value: random.latency() * (n % 5 === 4 ? 8 : 1),
  }));
  await send(url, 'wait', requests);
  for (const [parameters, share, selected] of [
    [{}, 0.01, requests],
    [{ q: 0.9, where: 'route=/a' }, 0.1, requests.filter(({ attributes }) => attributes.route === '/a')],
  ]) {
    const [{ threshold, count, slow, causes }] = (await get('slow', { name: 'wait', ...parameters })).series;
    const tally = (some) => ({
      count: some.length,
      slow: some.filter(({ value }) => value > threshold).length,
    });
    const ofHost = selected.filter(({ attributes }) => attributes['host.name'] === 'web-4');
    assert.deepEqual({ count, slow }, tally(selected));
    assert.deepEqual(causes, [{ key: 'host.name', value: 'web-4', ...tally(ofHost) }]);
    assert.ok(Math.abs(slow / count / share - 1) < 0.05);
  }
  assert.deepEqual(named((await get('slow', { name: 'wait', where: 'host.name=web-4' })).series[0]), []);
  await assert.rejects(get('slow', { name: 'wait', q: '0.5,0.9' }), /400 .*q must be one number/);
});

test('requests that lack an attribute can be the cause', async (t) => {
  const [{ url, get }, random] = [await receiver(t), seeded(9)];
  await send(url, 'wait', [
    ...times(2000, () => ({ attributes: { route: '/a' }, value: random.latency() })),
    ...times(100, () => ({ attributes: {}, value: 1000 * random.latency() })),
  ]);
  assert.deepEqual((await get('slow', { name: 'wait' })).series.map(named), [['route=']]);
});

test('it warns where coarse buckets hide who is slow', async (t) => {
  const { url, get } = await receiver(t);
  const point = {
    count: 1000,
    sum: 20,
    min: 0.001,
    max: 4.9,
    explicitBounds: [0, 5],
    bucketCounts: [0, 1000, 0],
  };
  await call(
    `${url}/v1/metrics`,
    'POST',
    otlpBody('wait', 'histogram', { aggregationTemporality: 1 }, [point]),
  );
  assert.match((await get('slow', { name: 'wait' })).warnings[0], /coarse buckets/);
});

test('a small sample, equal values and a counter name nothing', async (t) => {
  const { url, get } = await receiver(t);
  const random = seeded(8);
  await send(url, 'few', [
    ...times(3000, () => ({ attributes: { user: 'many' }, value: random.latency() })),
    ...times(12, () => ({ attributes: { user: 'one' }, value: 100 })),
  ]);
  await send(
    url,
    'equal',
    times(3000, (n) => ({ attributes: { user: `u${n % 3}` }, value: 5 })),
  );
  await postStatsum(url, { counters: [{ k: 'hits', v: 1 }] });
  const answers = await Promise.all(['few', 'equal', 'hits'].map((name) => get('slow', { name })));
  assert.deepEqual(
    answers.map(({ series }) => series.map(named)),
    [[[]], [[]], []],
  );
});

test('before --host-retention, the other attributes are still compared', async (t) => {
  sharedClock(t, NOON);
  const { url, get } = await receiver(t, { hostRetention: '1h' });
  const random = seeded(9);
  const requests = times(5000, (n) => ({
    attributes: { 'host.name': `web-${n % 3}`, route: `/r${n % 4}` },
    value: random.latency() * (n % 4 === 0 ? 10 : 1),
  }));
  await send(url, 'wait', requests, NOON - 200 * MINUTE);
  const { series, warnings } = await get('slow', { name: 'wait', from: '-5h' });
  assert.deepEqual([series[0].count, named(series[0])], [5000, ['route=/r0']]);
  assert.match(warnings[0], /^hosts are not compared/);
});
