// A point has several forms on the wire, by how many values it has and what they are. Each must give the same.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { Sketch, statsumSink } from 'otel-sketch';
import { folded, MINUTE, NOON, postStatsum } from '../support/bodies.mjs';
import { receiver, sharedClock, until } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, only } from '../support/sdk.mjs';
import { idsOf } from '../support/spans.mjs';

const DRAWS = {
  latencies: (random) => random.latency(),
  whole: (random) => random.below(5000),
  zeros: (random) => random.below(2) * random.latency(),
  large: (random) => 2 ** 53 - random.below(3),
  far: (random) => [1e-300, 0.05, 1e150][random.below(3)],
};

function exactly(values) {
  const total = (term) => values.reduce((sum, value) => sum + term(value), 0);
  return {
    count: values.length,
    sum: total((value) => value),
    sumSquares: total((value) => value * value),
    min: Math.min(...values),
    max: Math.max(...values),
    first: values[0],
    last: values.at(-1),
  };
}

for (const [way, more] of Object.entries({
  'as it is collected': [],
  'from whole aggregates': [{ name: 'own', send() {} }],
})) {
  test(`encoded ${way}, every statistic and bin of 1 to 40 values arrives exactly`, async (t) => {
    const [clock, random, forwarded] = [sharedClock(t, NOON), seeded(7), []];
    const keeper = { name: 'keeper', send: ({ aggregates }) => forwarded.push(...aggregates) };
    const { url } = await receiver(t, { forward: [keeper], forwardNames: 'otel' });
    await folded(url);
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url }), ...more] });

    // Each series has another number of values in the second window, so that nothing of the first may linger.
    for (const window of [1, 2]) {
      const recorded = new Map();
      for (const [draw, next] of Object.entries(DRAWS)) {
        for (const series of times(40, (n) => n + 1)) {
          const values = times(window === 1 ? series : 41 - series, () => next(random));
          recorded.set(`${draw} ${series}`, values);
          for (const value of values) {
            meter.createHistogram('wait').record(value, { draw, series });
            meter.createCounter('bytes').add(value, { draw, series });
          }
        }
      }
      await provider.forceFlush();
      clock.set(NOON + window * 5 * MINUTE + 20_000);
      await until(() => forwarded.length === 2 * recorded.size);
      for (const aggregate of forwarded.splice(0)) {
        const values = recorded.get(`${aggregate.attributes.draw} ${aggregate.attributes.series}`);
        assert.deepEqual(only(aggregate, 'count sum sumSquares min max first last'), exactly(values));
        const sketch = new Sketch();
        for (const value of values) sketch.add(value);
        assert.deepEqual(aggregate.sketch?.bins(), aggregate.name === 'wait' ? sketch.bins() : undefined);
      }
    }
  });
}

test('the fixture of batch version 2 is read whole', async (t) => {
  const { url, query } = await receiver(t);
  const body = readFileSync(new URL('../fixtures/batch-v2.msgpack', import.meta.url));
  await postStatsum(url, body, { 'content-type': 'application/vnd.otel-sketch.v2+msgpack' });
  const entries = await query('wait', { by: 'form', exemplars: true, from: '-8d' });
  entries.sort((a, b) => a.attributes.form.localeCompare(b.attributes.form));
  assert.deepEqual(
    entries.map(({ attributes, count, sum, quantiles }) => [
      attributes.form,
      count,
      sum,
      Math.round(quantiles['0.5']),
    ]),
    [
      ['far', 21, 1e15 + 210, 11],
      ['fractions', 3, 4.5, 2],
      ['many', 100, 5050, 50],
      ['whole', 2, 7, 3],
    ],
  );
  assert.deepEqual(only(entries[3].exemplars[0], 'value traceId spanId'), { value: 4, ...idsOf(9) });
  assert.deepEqual(
    [(await query('jobs', { from: '-8d' }))[0].sum, (await query('queue', { from: '-8d' }))[0].last],
    [5, 12],
  );
});
