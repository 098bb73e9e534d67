import assert from 'node:assert/strict';
import { test } from 'node:test';
import { remoteWriteSink } from 'otel-sketch';
import protobuf from 'protobufjs';
import snappy from 'snappyjs';
import { MINUTE, NOON } from '../support/bodies.mjs';
import { backend, scratch, sharedClock, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { counted, ownTempFolder } from './support.mjs';

// A sample's value is read as its bits, which alone show a stale marker.
const REQUEST = protobuf
  .parse(`syntax = "proto3";
    message Request { repeated Series series = 1; repeated Metadata metadata = 3; }
    message Metadata { int32 type = 1; string name = 2; string help = 4; string unit = 5; }
    message Series { repeated Label labels = 1; repeated Sample samples = 2; repeated Histogram histograms = 4; }
    message Label { string name = 1; string value = 2; }
    message Sample { fixed64 bits = 1; int64 time = 2; }
    message Histogram { uint64 count = 1; fixed64 bits = 3; sint32 schema = 4; repeated sint64 deltas = 12; int64 time = 15; }`)
  .root.lookupType('Request');
const STALE = 0x7ff0000000000002n;
const floatOf = (bits) => new Float64Array(new BigUint64Array([bits]).buffer)[0];

/** Keeps Prometheus's rule: a request is taken whole or not at all, and only a series' latest sample may come again. */
async function prometheus(t) {
  ownTempFolder(t);
  const state = { series: new Map(), metadata: [], status: (status) => status };
  const { endpoint, requests } = await backend(t, ({ body }) => {
    if (state.isDown) return [503];
    const { series, metadata } = REQUEST.decode(snappy.uncompress(body));
    const taken = series.map(({ labels, samples, histograms }) => {
      const [sample] = [...samples, ...histograms];
      const bits = BigInt(String(sample.bits));
      const value = bits === STALE ? 'stale' : histograms.length > 0 ? Number(sample.count) : floatOf(bits);
      return [
        labels.map(({ name, value }) => `${name}=${value}`).join(),
        { ...sample, value, time: Number(sample.time) },
      ];
    });
    const isInOrder = ([key, { time, value }]) => {
      const last = state.series.get(key)?.at(-1);
      return !last || time > last.time || (time === last.time && value === last.value);
    };
    if (!taken.every(isInOrder)) return [400, 'out of order sample'];
    for (const [key, sample] of taken)
      state.series.set(key, [
        ...(state.series.get(key) ?? []).filter(({ time }) => time < sample.time),
        sample,
      ]);
    state.metadata.push(...metadata);
    return [state.status(204)];
  });
  const samples = (name) =>
    [...state.series].filter(([key]) => key.includes(`__name__=${name},`)).map(([, all]) => all);
  const values = (name) => samples(name).map((all) => all.map(({ value }) => value));
  const launch = (sinkOptions, options) =>
    instrumented(t, {
      sinks: [remoteWriteSink({ endpoint, ...sinkOptions })],
      exportIntervalMillis: MINUTE,
      ...options,
    });
  const assertNoneRefused = () => assert.ok(requests.every(({ status }) => status !== 400));
  return Object.assign(state, { endpoint, requests, samples, values, launch, assertNoneRefused });
}

test('a request has the route, the headers, sorted labels and the metadata', async (t) => {
  const server = await prometheus(t);
  const resource = resourceOf({
    'service.name': 'shop',
    'service.namespace': 'eu',
    'service.instance.id': 'one',
  });
  const { meter, provider } = server.launch({ withoutScopeInfo: true, boundaries: [1] }, { resource });
  meter
    .createHistogram('wait', { unit: 's', description: 'How long' })
    .record(2, { Zone: 'z', a: 1, z: 2, job: 'j' });
  await provider.forceFlush();
  const [{ url, headers }] = server.requests;
  assert.deepEqual(
    [url, headers['content-encoding'], headers['content-type'], headers['x-prometheus-remote-write-version']],
    ['/api/v1/write', 'snappy', 'application/x-protobuf', '0.1.0'],
  );
  const key = 'Zone=z,__name__=wait_seconds_bucket,a=1,exported_job=j,instance=one,job=eu/shop,le=+Inf,z=2';
  assert.ok(server.series.has(key), [...server.series.keys()].join('\n'));
  assert.deepEqual(
    { ...server.metadata[0] },
    { type: 3, name: 'wait_seconds', help: 'How long', unit: 'seconds' },
  );

  const mimir = server.launch({ endpoint: `${server.endpoint}/api/v1/push` });
  mimir.meter.createCounter('hits').add(1);
  await mimir.provider.forceFlush();
  assert.equal(server.requests.at(-1).url, '/api/v1/push');
});

test('the kinds of histogram and the limit on buckets are as chosen, in a request of many slices', async (t) => {
  const server = await prometheus(t);
  for (const histograms of ['native', 'classic']) {
    const { meter, provider } = server.launch({ histograms, maxBuckets: 4, prefix: histograms });
    const sizes = meter.createHistogram('size');
    times(4000, (at) => sizes.record(1 + Math.floor(at / 400), { id: at % 400 }));
    await provider.forceFlush();
  }
  const counts = ['native_size', 'native_size_count', 'classic_size', 'classic_size_count'].map(
    server.values,
  );
  assert.deepEqual(counts, [times(400, () => [0, 10]), [], [], times(400, () => [0, 10])]);
  // 1 to 10 are in five powers of two, and in three of four.
  const [[, { schema, deltas }]] = server.samples('native_size');
  assert.deepEqual([schema, deltas.map(Number)], [-1, [1, 2, 3]]);
});

test('an idle total is repeated, then ended, and returns from zero; a level ends with its process', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await prometheus(t);
  const { meter, provider } = server.launch({ idleMillis: 2.5 * MINUTE });
  const [hits, wait] = [meter.createCounter('hits'), meter.createHistogram('wait')];
  meter.createUpDownCounter('open').add(7);
  for (let minute = 1; minute <= 5; minute++) {
    if (minute === 1 || minute === 5) {
      hits.add(1);
      wait.record(1);
    }
    clock.set(NOON + minute * MINUTE);
    await provider.forceFlush();
  }
  await provider.shutdown();
  for (const name of ['hits_total', 'wait', 'wait_count'])
    assert.deepEqual(server.values(name), [[0, 1, 1, 1, 'stale', 0, 1]], name);
  assert.deepEqual(server.values('open')[0].slice(-2), [7, 'stale']);
  assert.equal(server.values('target_info')[0].at(-1), 'stale');
  server.assertNoneRefused();
});

test('requests whose answers are lost count once, and a clock that goes back costs nothing', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await prometheus(t);
  server.status = (status) => (server.requests.length % 2 ? 502 : status);
  const { meter, provider } = server.launch();
  for (const minute of [1, 2, -5]) {
    meter.createCounter('hits').add(5);
    clock.set(NOON + minute * MINUTE);
    await provider.forceFlush();
  }
  assert.deepEqual(server.values('hits_total'), [[0, 5, 10, 15]]);
  server.assertNoneRefused();
});

test('in a rolling restart the next process goes on with the series, after the last sample there', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await prometheus(t);
  const [old, next] = [server.launch(), server.launch()];
  old.meter.createCounter('hits').add(3);
  next.meter.createCounter('hits').add(4);
  clock.set(NOON + 20_000);
  await old.provider.shutdown();
  clock.set(NOON + MINUTE);
  await next.provider.forceFlush();
  assert.deepEqual(server.values('hits_total'), [[0, 3, 0, 4]]);
  server.assertNoneRefused();
});

test('what two processes left in the spool arrives with its own times, beside their successors', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await prometheus(t);
  const spoolDir = scratch(t);
  const round = async (minute, options) => {
    const apps = times(2, () => server.launch({}, { spoolDir, ...options }));
    for (const { meter } of apps) meter.createCounter('hits').add(minute);
    clock.set(NOON + minute * MINUTE);
    for (const { provider } of apps) await provider.forceFlush().catch(() => {});
    return apps;
  };
  server.isDown = true;
  for (const { provider } of await round(1, { exportTimeoutMillis: 200 }))
    await provider.shutdown().catch(() => {});
  server.isDown = false;
  await round(10);
  await until(() => server.values('hits_total').reduce((sum, values) => sum + counted(values), 0) === 22);
  const early = server
    .samples('hits_total')
    .flat()
    .filter(({ value }) => value === 1);
  assert.equal(early.filter(({ time }) => time < NOON + 2 * MINUTE).length, 2);
  server.assertNoneRefused();
});

test('processes that were given one id write series of their own', async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await prometheus(t);
  const resource = resourceOf({ 'service.instance.id': 'pod' });
  const apps = times(2, () => server.launch({}, { resource }));
  for (const minute of [1, 2]) {
    for (const [at, { meter, provider }] of apps.entries()) {
      meter.createCounter('hits').add([100, 1][at]);
      clock.set(NOON + minute * MINUTE + at * 1000);
      await provider.forceFlush();
    }
  }
  const keys = [...server.series.keys()].filter((key) => key.includes('hits_total'));
  assert.deepEqual(
    keys.map((key) => /instance=([^,]*)/.exec(key)[1]),
    ['pod', 'pod:1'],
  );
  assert.deepEqual(server.values('hits_total'), [
    [0, 100, 200],
    [0, 1, 2],
  ]);
  server.assertNoneRefused();
});
