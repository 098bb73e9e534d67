import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { LIMITS } from '../../dist/server/limits.js';
import {
  countAt,
  DELTA_COUNTER,
  dattssBody,
  folded,
  MINUTE,
  NOON,
  postOtlp,
  postStatsum,
} from '../support/bodies.mjs';
import { OPEN_METRICS, PROTOBUF, scraperOf, seriesOf } from '../support/exposition.mjs';
import { call, receiver, scratch, sharedClock } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

const scrape = (url, query = '') => scraperOf(`${url}/prometheus?${query}`);
const DELTA = { aggregationTemporality: 1 };

/** One short-lived process. */
async function runOn(t, url, host, record) {
  const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], resource });
  const options = {
    unit: 's',
    description: 'How long it took',
    advice: { explicitBucketBoundaries: [1, 4] },
  };
  record(meter.createHistogram('wait', options));
  await provider.shutdown();
}

test('processes that come and go are one histogram, in each format, folded or not, across a restart', async (t) => {
  const data = scratch(t);
  let server = await receiver(t, { data });
  await runOn(t, server.url, 'a', (wait) => wait.record(0.5, { route: '/x' }));
  await runOn(t, server.url, 'b', (wait) => wait.record(2, { route: '/x' }, inSpan(9)));
  const labels = 'project="default",route="/x",service_name="shop"';
  const expected = [
    '# HELP wait_seconds How long it took',
    '# UNIT wait_seconds s',
    '# TYPE wait_seconds histogram',
    `wait_seconds_bucket{${labels},le="1"} 1`,
    `wait_seconds_bucket{${labels},le="4"} 2`,
    `wait_seconds_bucket{${labels},le="+Inf"} 2`,
    `wait_seconds_count{${labels}} 2`,
    `wait_seconds_sum{${labels}} 2.5\n`,
  ].join('\n');
  assert.equal(await scrape(server.url).text(), expected);
  await folded(server.url);
  await server.close();

  server = await receiver(t, { data });
  const { text, protobuf } = scrape(server.url);
  assert.equal(await text(), expected);
  assert.match(
    await text(OPEN_METRICS),
    new RegExp(`le="4"} 2 # {trace_id="${idsOf(9).traceId}".*\n# EOF\n$`, 's'),
  );
  const { schema, positive, exemplars } = await protobuf('wait_seconds');
  // Bucket i ends at 2^(i/64).
  assert.deepEqual([schema, ...positive, exemplars[0].value], [6, [-64, 1], [64, 1], 2]);
  const chosen = await scrape(server.url, 'maxBuckets=1&boundaries=wait%3D3').protobuf('wait_seconds');
  assert.deepEqual([chosen.schema, chosen.classic[0]], [-4, [3, 2]]);
});

test('where selects, keep and drop merge, and a mistake is named', async (t) => {
  const { url } = await receiver(t);
  const rows = [
    [1, { route: '/a', 'k8s.pod': 'p' }],
    [2, { route: '/a', 'k8s.pod': 'q' }],
    [4, { route: '/b', 'k8s.pod': 'q' }],
  ];
  const points = rows.map(([asDouble, attributes]) => ({ asDouble, attributes }));
  await postOtlp(url, 'hits', 'sum', DELTA_COUNTER, points);
  await postOtlp(url, 'depth', 'sum', { aggregationTemporality: 2 }, points);
  for (const name of ['hits_total', 'depth']) {
    const values = (query) => scrape(url, query).values(name);
    assert.deepEqual(await values('drop=k8s.*'), [3, 4]);
    assert.deepEqual(await values('keep=k8s.pod'), [1, 6]);
    assert.deepEqual(await values('keep=route&where=k8s.pod=q'), [2, 4]);
    assert.deepEqual(await values('drop=*'), [7]);
    // By the names of their labels.
    assert.deepEqual(await values('drop=k8s_pod'), [3, 4]);
    assert.deepEqual(await values('keep=!k8s_pod'), [3, 4]);
    assert.deepEqual(await values('keep=k8s_*'), [1, 6]);
    assert.deepEqual(await values('where=k8s_pod=q&where=project=default'), [2, 4]);
    assert.deepEqual(await values('where=k8s_pod!=q'), [1]);
  }
  for (const query of ['keep=host.name', 'where=host.name=a', 'maxBuckets=0', 'histograms=all']) {
    const { status, json } = await scrape(url, query).get();
    assert.deepEqual([status, json().code], [400, 'InvalidQuery'], query);
  }
  assert.match(await scrape(url, 'without=route').text(), /^# warning: "without"/);
});

test('no sum falls by its last digit, whatever was folded and whichever server is asked', async (t) => {
  const data = scratch(t);
  const random = seeded(3);
  let server = await receiver(t, { data });
  for (let round = 0; round < 6; round++) {
    // A wide request is stored in other shards than a narrow one.
    const points = times(round % 2 ? 300 : 50, (at) => ({
      asDouble: random.latency(),
      attributes: { group: `g${at % 50}`, pod: `p${Math.floor(at / 50)}` },
    }));
    await postOtlp(server.url, 'cost', 'sum', DELTA_COUNTER, points);
  }
  const before = await scrape(server.url, 'drop=pod').values('cost_total');
  await folded(server.url);
  await server.close();
  server = await receiver(t, { data });
  assert.equal(before.length, 50);
  assert.deepEqual(await scrape(server.url, 'drop=pod').values('cost_total'), before);
});

test('a merged series keeps what silent ones gave it, also when they are too many to keep apart', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url } = await receiver(t, { retention: '1m=1h,5m=2h' });
  // Requests of 200 series all go to one shard.
  for (let request = 0; request < 101; request++) {
    const points = times(200, (at) => ({
      asDouble: 1,
      attributes: { route: `/${at % 2}`, pod: `${request}-${at}` },
    }));
    await postOtlp(url, 'hits', 'sum', DELTA_COUNTER, points);
  }
  await folded(url);
  clock.set(NOON + 3 * 60 * MINUTE);
  await countAt(url, 'hits', Date.now(), 1, { route: '/0', pod: 'new' });
  await folded(url);
  assert.deepEqual(await scrape(url, 'drop=pod').values('hits_total'), [10_101, 10_100]);
  assert.deepEqual(await scrape(url).values('hits_total'), [1]);
  assert.deepEqual(await scraperOf(`${url}/metrics`).values('hits_total'), [1]);
  clock.set(NOON + 26 * 60 * MINUTE);
  assert.deepEqual(await scrape(url, 'drop=pod').values('hits_total'), [10_101]);
});

test('a coarse sender costs the others no resolution, and counts without buckets stand apart', async (t) => {
  const { url } = await receiver(t);
  await postStatsum(url, { measures: [{ k: 'size', v: [2] }] });
  const coarse = { count: 1, sum: 100, scale: 0, positive: { offset: 6, bucketCounts: [1] } };
  await postOtlp(url, 'size', 'exponentialHistogram', DELTA, [coarse]);
  await call(`${url}/agg`, 'PUT', dattssBody);
  const read = async () => seriesOf((await scrape(url, 'unitSuffixes=false').get(PROTOBUF)).bytes);
  const all = await read();
  await folded(url);
  assert.deepEqual(await read(), all);
  const [size, timer] = ['size', 'db_query'].map((name) => all.find((each) => each.name === name));
  assert.deepEqual([size.schema, size.count, size.positive.get(64)], [6, 2, 1]);
  assert.deepEqual(
    [timer.count, timer.sum, timer.classic, timer.labels.otel_sketch_buckets],
    [6, 930, [], 'none'],
  );
});

test('a name stays with the metric that had it first, and a counter that goes down is a gauge', async (t) => {
  const { url } = await receiver(t);
  await postStatsum(url, { counters: [{ k: 'jobs_done', v: 9 }] });
  await postStatsum(url, { counters: [{ k: 'jobs_done', v: 7 }] }, {}, 'other');
  await scrape(url).text();
  const counters = [
    { k: 'jobs.done', v: 1 },
    { k: 'stock', v: -3 },
  ];
  await postStatsum(url, { counters });
  const { text, values } = scrape(url);
  assert.deepEqual(await values('jobs_done_total'), [9, 7]);
  const types = (await text()).match(/(?<=# TYPE ).*/g).join();
  assert.match(types, /^jobs_done_\w+_total counter,jobs_done_total counter,stock_total gauge$/);
});

test('a metric that does not fit in memory is written in parts, under one header', async (t) => {
  const { url } = await receiver(t);
  const points = times(600, (id) => ({
    count: 1,
    sum: 2,
    scale: 6,
    positive: { offset: 63, bucketCounts: [1] },
    attributes: { id: `${id}` },
  }));
  await postOtlp(url, 'size', 'exponentialHistogram', DELTA, points);
  const lines = async () => (await scrape(url).text(OPEN_METRICS)).split('\n');
  const whole = await lines();
  const { queryHeapBytes } = LIMITS;
  t.after(() => Object.assign(LIMITS, { queryHeapBytes }));
  LIMITS.queryHeapBytes = 200_000;
  const inParts = await lines();
  assert.notDeepEqual(inParts, whole);
  assert.deepEqual(inParts.sort(), whole.sort());
  assert.equal(seriesOf((await scrape(url).get(PROTOBUF)).bytes).length, 600);
});

test('after an absurd amount a merged counter is the sum of its members, folded or not', async (t) => {
  const { url } = await receiver(t);
  const read = async () => [
    await scrape(url).values('y_total'),
    await scrape(url, 'drop=k').values('y_total'),
  ];
  await countAt(url, 'y', Date.now() - 9000, 1000, { k: 'b' });
  await countAt(url, 'y', Date.now() - 9000, 2 ** 64, { k: 'a' });
  await countAt(url, 'y', Date.now() - 6000, 1, { k: 'b' });
  assert.deepEqual(await read(), [[2 ** 64, 1001], [2 ** 64 + 1001]]);
  await countAt(url, 'y', Date.now() - 3000, 5, { k: 'a' });
  assert.deepEqual(await read(), [[5, 1001], [1006]]);
  await folded(url);
  assert.deepEqual(await read(), [[5, 1001], [1006]]);
});

test('after an absurd value the sum of a histogram does not fall', async (t) => {
  const { url } = await receiver(t);
  const read = (query) => Promise.all(['z_count', 'z_sum'].map((name) => scrape(url, query).values(name)));
  await postStatsum(url, { measures: [{ k: 'z', v: [1.8e15] }] });
  for (let round = 0; round < 10; round++) await postStatsum(url, { measures: [{ k: 'z', v: [0.1] }] });
  assert.deepEqual(await read(), [[11], [1.8e15 + 1]]);
  await folded(url);
  assert.deepEqual(await read('drop=*'), [[11], [1.8e15 + 1]]);
});

test('a counter keeps its name when one of its series goes down', async (t) => {
  const { url } = await receiver(t);
  const { text, values, protobuf } = scrape(url);
  await postStatsum(url, { counters: [{ k: 'n', v: 5 }] });
  await postStatsum(url, { counters: [{ k: 'n', v: 2 }] }, {}, 'other');
  assert.deepEqual(await values('n_total'), [5, 2]);
  await postStatsum(url, { counters: [{ k: 'n', v: -6 }] });
  assert.deepEqual(await values('n_total'), [-1, 2]);
  assert.deepEqual((await text(OPEN_METRICS)).match(/# TYPE .*/g), ['# TYPE n_total gauge']);
  assert.equal((await protobuf('n_total')).value, -1);
});

test('zeroFirst shows a new total at zero once, also across a restart, and no old one', async (t) => {
  const data = scratch(t);
  let server = await receiver(t, { data });
  const read = (query) => scrape(server.url, query).values('errors_total');
  await countAt(server.url, 'errors', Date.now(), 1, { age: 'new' });
  await countAt(server.url, 'errors', Date.now() - 20 * MINUTE, 7, { age: 'old' });
  assert.deepEqual(await read(), [1, 7]);
  assert.deepEqual(await read('zeroFirst=true'), [0, 7]);
  await server.close();
  server = await receiver(t, { data });
  assert.deepEqual(await read('zeroFirst=true'), [1, 7]);
});
