import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { receiver } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { captured, instrumented, PullReader, view } from '../support/sdk.mjs';

/** Creates an observable of each kind, all of which observe what `series()` gives as `[value, attributes]`. */
function observeAll(meter, series) {
  for (const kind of ['Counter', 'UpDownCounter', 'Gauge']) {
    meter[`createObservable${kind}`](kind).addCallback((result) => {
      for (const [value, attributes] of series()) result.observe(value, attributes);
    });
  }
}

const valuesOf = (aggregates, name) =>
  aggregates
    .filter((each) => each.name === name)
    .map(({ kind, sum, last }) => (kind === 'counter' ? sum : last));

test('series that are no longer observed free their place', async (t) => {
  const { meter, flush } = captured(t);
  let round = 0;
  observeAll(meter, () => times(100, (id) => [10, { round, id }]));
  for (; round < 30; round++) {
    const aggregates = await flush();
    for (const name of ['Counter', 'UpDownCounter', 'Gauge'])
      assert.deepEqual(
        valuesOf(aggregates, name),
        times(100, () => 10),
      );
    assert.ok(aggregates.every(({ attributes }) => attributes.round === round));
  }
});

test('at the server, a level that is no longer observed stops counting at once, and may return', async (t) => {
  const { url, query } = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
  let pools;
  observeAll(meter, () => Object.entries(pools).map(([pool, value]) => [value, { pool }]));
  const seen = [];
  for (pools of [{ a: 5, b: 7 }, { a: 5 }, { a: 5, b: 9 }, {}]) {
    await new Promise((resolve) => setTimeout(resolve, 2));
    await provider.forceFlush();
    seen.push([(await query('UpDownCounter'))[0].last, (await query('Counter'))[0].sum]);
  }
  assert.deepEqual(seen, [
    [12, 12],
    [5, 12],
    [14, 14],
    [0, 14],
  ]);
});

for (const [way, options] of Object.entries({
  'a View': { views: [view({ instrumentName: '*', keep: [] })] },
  'the limit': { cardinalityLimits: { default: 1 } },
})) {
  test(`where ${way} merges series, totals and up-down counters add, and gauges are averaged`, async (t) => {
    const { meter, flush } = captured(t, options);
    let series;
    observeAll(meter, () => series);
    const seen = [];
    for (series of [
      [
        [30, { cpu: 0 }],
        [12, { cpu: 1 }],
      ],
      [
        [13, { cpu: 1 }],
        [35, { cpu: 0 }],
      ],
      [[15, { cpu: 1 }]],
    ]) {
      const aggregates = await flush();
      seen.push(['Counter', 'UpDownCounter', 'Gauge'].flatMap((name) => valuesOf(aggregates, name)));
    }
    assert.deepEqual(seen, [
      [42, 42, 21],
      [6, 48, 24],
      [2, 15, 15],
    ]);
  });
}

test('past the limit, series keep their place in any order, and totals stay right', async (t) => {
  const { meter, flush } = captured(t, { cardinalityLimits: { default: 4 } });
  let ids = times(10, (id) => id);
  let round = 1;
  observeAll(meter, () => ids.map((id) => [round * id, { id }]));
  await flush();
  [ids, round] = [ids.toReversed(), 2];
  const aggregates = await flush();
  const placed = aggregates
    .filter(({ name }) => name === 'Counter')
    .flatMap(({ attributes }) => attributes.id ?? []);
  assert.deepEqual(
    [placed.sort(), total(valuesOf(aggregates, 'Counter')), total(valuesOf(aggregates, 'UpDownCounter'))],
    [[0, 1, 2], 45, 90],
  );
});

test("another reader's collections do not show in ours, nor ours in its", async (t) => {
  const other = new PullReader();
  const { meter, flush } = captured(t, {
    readers: [other],
    views: [view({ instrumentName: 'Gauge', name: 'viewed' })],
  });
  let caller = 'other';
  observeAll(meter, () => [[1, { caller }]]);
  await other.metrics();
  caller = 'ours';
  assert.deepEqual(
    (await flush()).map(({ attributes }) => attributes.caller),
    ['ours', 'ours', 'ours'],
  );
  caller = 'other';
  const points = (await other.metrics()).flatMap(({ dataPoints }) => dataPoints);
  assert.deepEqual(
    points.map(({ attributes }) => attributes.caller),
    ['other', 'other', 'other'],
  );
});
