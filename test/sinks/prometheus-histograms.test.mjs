// Native and classic buckets, against the values that went in.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { Sketch } from 'otel-sketch';
import { decodeBatch, encodeBatch } from '../../dist/encoding/codec.js';
import { OPEN_METRICS, scraped } from '../support/exposition.mjs';
import { diagnostics } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, view } from '../support/sdk.mjs';

/** Prometheus's rule: bucket i holds (γ^(i-1), γ^i]. */
function expectedBuckets(magnitudes, schema) {
  const buckets = new Map();
  for (const value of magnitudes) {
    const index = Math.ceil(Math.log2(value) * 2 ** schema) + 0;
    buckets.set(index, (buckets.get(index) ?? 0) + 1);
  }
  return buckets;
}

/** Hands the sink one window of the histogram `wait`, as a sink of the user's that wraps it would. */
function sendWindow(sink, measured) {
  const aggregate = {
    name: 'wait',
    unit: '',
    kind: 'histogram',
    attributes: {},
    start: Date.now(),
    end: Date.now(),
  };
  const batch = { source: { resource: {} }, aggregates: [{ ...aggregate, ...measured }] };
  return sink.send(batch, { drop: (_, cause) => assert.fail(cause) });
}

function sketched(weighted, options) {
  const sketch = new Sketch(options);
  for (const [value, weight] of weighted) sketch.add(value, weight);
  return { sketch, count: sketch.count, sum: sketch.sum };
}

test('both kinds hold every value, and no bucket ever falls', async (t) => {
  const random = seeded(1);
  const { meter, protobuf, values: scrapedValues } = await scraped(t);
  const histogram = meter.createHistogram('wait', { unit: 's' });
  const values = [];
  let before = [];
  for (const extra of [[1, 0.5, 0], [1e-30], [], [1e12, 0.25]]) {
    for (const value of [...times(300, random.latency), ...extra]) {
      histogram.record(value);
      values.push(value);
    }
    const { schema, count, sum, zeroCount, positive, classic } = await protobuf('wait');
    assert.deepEqual([schema, count, zeroCount], [6, values.length, 1]);
    assert.ok(Math.abs(sum / values.reduce((a, b) => a + b) - 1) < 1e-12);
    assert.deepEqual(positive, expectedBuckets(values.filter(Boolean), 6));
    classic.forEach(([bound, under], at) => {
      const [least, most] = [bound, bound * 2 ** (1 / 64)].map(
        (edge) => values.filter((each) => each <= edge).length,
      );
      assert.ok(under >= least && under <= most, `${under} under ${bound}`);
      assert.ok(under >= (before[at]?.[1] ?? 0) && under >= (classic[at - 1]?.[1] ?? 0));
    });
    assert.deepEqual(await scrapedValues('wait_bucket'), [...classic.map(([, under]) => under), count]);
    before = classic;
  }
});

test('a value that equals a boundary counts under it, whatever its sign', async (t) => {
  const boundaries = times(161, (at) => at - 80);
  const { sink, values } = await scraped(t, { boundaries });
  await sendWindow(sink, sketched([-1000, ...boundaries, 1000].map((value) => [value, 1])));
  assert.deepEqual(
    await values('wait_bucket'),
    times(162, (at) => at + 2),
  );
});

test('boundaries are those given by name, or advised, or given for all, or of the unit', async (t) => {
  const advice = { explicitBucketBoundaries: [3, 1, 3, Infinity] };
  const boundsOf = async (boundaries, name, options, setup) => {
    const { meter, samples } = await scraped(t, { boundaries }, setup);
    meter.createHistogram(name, options).record(1);
    return (await samples(`${name}_bucket`)).map(({ labels }) => labels.le).join(' ');
  };
  assert.equal(await boundsOf({ 'd*': [9, 8] }, 'db', { advice }), '8 9 +Inf');
  assert.equal(await boundsOf({ 'd*': [9] }, 'web', { advice }), '1 3 +Inf');
  assert.equal(await boundsOf([9], 'web', { advice }), '1 3 +Inf');
  assert.equal(await boundsOf([9], 'web', {}), '9 +Inf');
  const views = [view({ instrumentName: 'web', boundaries: [4] })];
  assert.equal(await boundsOf([9], 'web', { advice }, { views }), '4 +Inf');
  assert.equal(
    await boundsOf(undefined, 'web', { unit: 's' }),
    '0.005 0.01 0.025 0.05 0.075 0.1 0.25 0.5 0.75 1 2.5 5 7.5 10 +Inf',
  );
  assert.match(await boundsOf(undefined, 'web', { unit: 'us' }), /^5000 10000 .* 10000000 \+Inf$/);
  assert.match(await boundsOf(undefined, 'web', { unit: 'By' }), /^0 64 256 .* 1073741824 \+Inf$/);
});

test("a batch carries a histogram's boundaries and its scope's schema URL", async (t) => {
  const { provider, flush, batches } = captured(t);
  const meter = provider.getMeter('db', '1', { schemaUrl: 'https://example.com/1' });
  meter.createHistogram('advised', { advice: { explicitBucketBoundaries: [0.5, 2] } }).record(1);
  meter.createHistogram('plain').record(1);
  await flush();
  const { aggregates } = decodeBatch(encodeBatch(batches[0]));
  assert.deepEqual(
    aggregates.map(({ boundaries, scope }) => [boundaries, scope.schemaUrl]),
    [
      [[0.5, 2], 'https://example.com/1'],
      [undefined, 'https://example.com/1'],
    ],
  );
});

test('negative values, values near zero and fractional counts', async (t) => {
  const { sink, protobuf } = await scraped(t, { boundaries: [-1, 0, 2] });
  await sendWindow(
    sink,
    sketched([
      [-4, 3],
      [-1, 1],
      [0, 2],
      [1e-300, 1],
      [2, 5],
    ]),
  );
  const whole = await protobuf('wait');
  assert.deepEqual(
    [[...whole.negative], whole.zeroCount, [...whole.positive]],
    [
      [
        [0, 1],
        [128, 3],
      ],
      3,
      [[64, 5]],
    ],
  );
  await sendWindow(
    sink,
    sketched([
      [-4, 0.5],
      [8, 0.25],
    ]),
  );
  const { count, negative, zeroCount, positive, classic } = await protobuf('wait');
  assert.deepEqual(
    [count, [...negative], zeroCount, [...positive], classic],
    [
      12.75,
      [
        [0, 1],
        [128, 3.5],
      ],
      3,
      [
        [64, 5],
        [192, 0.25],
      ],
      [
        [-1, 4.5],
        [0, 6.5],
        [2, 12.5],
      ],
    ],
  );
});

test('a sketch that is finer or coarser than any schema gets the nearest', async (t) => {
  const values = times(200, seeded(2).latency);
  const fine = await scraped(t);
  await sendWindow(
    fine.sink,
    sketched(
      values.map((value) => [value, 1]),
      { relativeAccuracy: 1e-5 },
    ),
  );
  const { schema, positive } = await fine.protobuf('wait');
  assert.deepEqual([schema, positive], [8, expectedBuckets(values, 8)]);

  const coarse = await scraped(t);
  let before = new Map();
  for (const [at, far] of [1e3, 1e150, 1e300].entries()) {
    await sendWindow(
      coarse.sink,
      sketched(
        [
          [1e-9, 1],
          [far, 1],
        ],
        { maxBins: 16 },
      ),
    );
    const now = await coarse.protobuf('wait');
    assert.equal(now.count, 2 * at + 2);
    if (at > 0) assert.equal(now.schema, -4);
    if (at > 1) for (const [index, count] of before) assert.ok(now.positive.get(index) >= count);
    before = now.positive;
  }
});

test('maxBuckets lowers the resolution no further than it must, and leaves classic buckets alone', async (t) => {
  const values = times(5000, seeded(3).latency);
  const classics = [];
  for (const maxBuckets of [20, 160, 5000]) {
    const { meter, protobuf } = await scraped(t, { maxBuckets });
    const histogram = meter.createHistogram('wait', { unit: 's' });
    for (const value of values) histogram.record(value);
    const best = [6, 5, 4, 3, 2, 1, 0].find((schema) => expectedBuckets(values, schema).size <= maxBuckets);
    const { schema, positive, classic } = await protobuf('wait');
    assert.deepEqual([schema, positive], [best, expectedBuckets(values, best)]);
    classics.push(classic);
  }
  assert.deepEqual(classics[0], classics[2]);
});

test('either kind can be left out of protobuf, and text has classic buckets in any case', async (t) => {
  for (const [histograms, schema, classic] of [
    ['native', 6, []],
    ['classic', undefined, [[5, 1]]],
  ]) {
    const { meter, protobuf, values } = await scraped(t, { histograms, boundaries: [5] });
    meter.createHistogram('wait').record(2);
    const series = await protobuf('wait');
    assert.deepEqual([series.schema, series.classic, await values('wait_bucket')], [schema, classic, [1, 1]]);
  }
});

test('a histogram has no sum and no buckets that its source did not know', async (t) => {
  const { sink, text } = await scraped(t, { withoutTargetInfo: true });
  for (const count of [3, 4]) await sendWindow(sink, { count });
  assert.deepEqual((await text()).match(/^wait.*/gm), ['wait_bucket{le="+Inf"} 7', 'wait_count 7']);
});

test('exemplars go with the native histogram, the slowest also with its bucket, and all with theirs in OpenMetrics', async (t) => {
  const { meter, protobuf, samples, text } = await scraped(t, { boundaries: [1, 10] });
  const histogram = meter.createHistogram('wait');
  const ids = (digit) => ({ traceId: digit.repeat(32), spanId: digit.repeat(16) });
  const before = Date.now();
  for (const [value, digit] of [
    [50, 'a'],
    [5, 'b'],
  ]) {
    histogram.record(value, {}, trace.setSpanContext(ROOT_CONTEXT, { ...ids(digit), traceFlags: 1 }));
    assert.doesNotMatch(await text(), /trace_id/);
  }
  const { exemplars, classicExemplars } = await protobuf('wait');
  const [slow, quick] = exemplars;
  assert.deepEqual(slow, {
    trace_id: ids('a').traceId,
    span_id: ids('a').spanId,
    value: 50,
    time: slow.time,
  });
  assert.ok(slow.time >= before - 1000 && quick.time >= slow.time && quick.time <= Date.now() + 1000);
  // Prometheus 2.42 takes the first that it finds in a bucket for the native histogram's.
  assert.deepEqual(classicExemplars, [[Infinity, slow]]);
  const written = ({ trace_id, span_id, value, time }) =>
    `{trace_id="${trace_id}",span_id="${span_id}"} ${value} ${time / 1000}`;
  assert.deepEqual(
    (await samples('wait_bucket', OPEN_METRICS)).map(({ exemplar }) => exemplar),
    [undefined, written(quick), written(slow)],
  );
});

const countsOf = (values, boundaries) =>
  [...boundaries, Infinity].map((bound) => values.filter((value) => value <= bound).length);

test("a View's buckets come out exactly, also from merged windows, and make no native histogram", async (t) => {
  const boundaries = [0, 1, 1.005, 100, 101, 199, 299, 399, 499, 599];
  const views = [view({ instrumentName: 'wait', boundaries })];
  const { meter, values, protobuf } = await scraped(t, { dropAttributes: ['part'] }, { views });
  const histogram = meter.createHistogram('wait');
  const all = [];
  for (const round of [[200, 200, 200, 300, 400, 500, 500], [0, 1, 1.001, 1.006, 100.5, 101, 101.1], [500]]) {
    for (const part of [1, 2]) for (const value of round) histogram.record(value, { part });
    all.push(...round, ...round);
    assert.deepEqual(await values('wait_bucket'), countsOf(all, boundaries));
  }
  const { schema, classic } = await protobuf('wait');
  assert.deepEqual([schema, classic.length], [undefined, boundaries.length]);
});

test("other boundaries than a View's are exact where the two agree", async (t) => {
  const views = [view({ instrumentName: 'wait', boundaries: [100, 499] })];
  const { meter, values } = await scraped(t, { boundaries: { wait: [50, 499, 700] } }, { views });
  const histogram = meter.createHistogram('wait');
  for (const value of [60, 499, 500, 500, 500]) histogram.record(value);
  assert.deepEqual(await values('wait_bucket'), [0, 2, 5, 5]);
});

test('a sketch that is estimated from buckets keeps their values above the boundary under them', async (t) => {
  const boundaries = [299, 399, 499];
  const { meter, flush, batches } = captured(t, { views: [view({ instrumentName: 'wait', boundaries })] });
  const recorded = [200, 200, 300, 300, 400, 400, 550];
  for (const value of recorded) meter.createHistogram('wait').record(value);
  await flush();
  const { sink, values } = await scraped(t, { boundaries });
  await sendWindow(sink, decodeBatch(encodeBatch(batches[0])).aggregates[0]);
  assert.deepEqual(await values('wait_bucket'), countsOf(recorded, boundaries));
});

test('a value just above a boundary stays above it where its window can tell', async (t) => {
  const many = (value) => times(20, () => value);
  for (const [boundaries, recorded] of [
    [
      [199, 299, 399, 499, 599],
      [200, 200, 200, 300, 400, 500, 500],
    ],
    [[499], [...many(200), 500]],
    [[499], [...many(500), 503]],
    [times(90, (at) => at + 0.9), times(92, (at) => at)],
    [[49.9], [1, ...many(49.9), 0.5, 1.5, 90]],
  ]) {
    const { meter, values } = await scraped(t, { boundaries });
    const histogram = meter.createHistogram('wait');
    for (const value of recorded) histogram.record(value);
    assert.deepEqual(await values('wait_bucket'), countsOf(recorded, boundaries));
  }
});

test('a coarser sketch is off by at most one of its own bins', async (t) => {
  const boundaries = [0.01, 0.05, 0.1, 0.5];
  const recorded = times(2000, seeded(4).latency);
  const { sink, protobuf } = await scraped(t, { boundaries });
  const weighted = recorded.map((value) => [value, 1]);
  await sendWindow(sink, sketched(weighted, { relativeAccuracy: 0.05 }));
  const { schema, classic } = await protobuf('wait');
  assert.equal(schema, 3);
  for (const [bound, under] of classic) {
    const [least, most] = countsOf(recorded, [bound, bound * 1.091]);
    assert.ok(under >= least && under <= most, `${under} under ${bound}`);
  }
});

test('advice that is too long is reported once', async (t) => {
  const logged = diagnostics();
  const { meter, values } = await scraped(t, { boundaries: [9] });
  const advice = { explicitBucketBoundaries: times(300, (at) => at) };
  const histogram = meter.createHistogram('fine', { advice });
  for (const count of [1, 2]) {
    histogram.record(1);
    assert.deepEqual(await values('fine_bucket'), [count, count]);
  }
  assert.equal(logged.filter((line) => /fine: .* at most 256/.test(line)).length, 1);
});
