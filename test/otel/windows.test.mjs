// Series come, stay away and come back, in instruments that get the same attributes. No value may change its place.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Sketch, statsumSink } from 'otel-sketch';
import { decodeBatch } from '../../dist/encoding/codec.js';
import { backend } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, instrumented, only } from '../support/sdk.mjs';

/** On both sides of what is listed, and of what can wait for a sketch. */
const COUNTS = [1, 2, 7, 8, 31, 32, 33, 34, 65, 100];
/** Some of them look alike to the index. */
const METHODS = ['GET', 'PUT', 'GEM', '', 200, 231, '200', true, false, 0];

async function overHttp(t) {
  const { endpoint, requests } = await backend(t);
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint })] });
  const flush = async () => {
    await provider.forceFlush();
    return requests.splice(0).flatMap(({ body }) => decodeBatch(body).aggregates);
  };
  return { meter, flush };
}

function expected(values, isHistogram) {
  const sketch = new Sketch();
  for (const value of values) sketch.add(value);
  return {
    count: values.length,
    sum: total(values),
    sumSquares: total(values.map((value) => value * value)),
    min: Math.min(...values),
    max: Math.max(...values),
    first: values[0],
    last: values.at(-1),
    bins: isHistogram ? sketch.bins() : undefined,
  };
}

for (const [way, setUp] of Object.entries({ encoded: overHttp, plain: captured })) {
  test(`each window has just its own values, as ${way} points`, async (t) => {
    const random = seeded(1);
    const { meter, flush } = await setUp(t);
    const instruments = times(8, (at) =>
      at % 4 === 3 ? meter.createCounter(`m${at}`) : meter.createHistogram(`m${at}`),
    );
    for (let window = 0; window < 45; window++) {
      const recorded = new Map();
      // Routes move on, so series are forgotten. A burst takes more than one block of them.
      for (let left = window % 20 === 3 ? 600 : 20; left > 0; left--) {
        const route = `/${(window % 30) + random.below(left > 20 ? 300 : 3)}`;
        const method = random.pick(METHODS.slice(0, 2 + window));
        for (const at of random.shuffled([0, 1, 2, 3, 4, 5, 6, 7]).slice(0, 5)) {
          const key = JSON.stringify([`m${at}`, method, route]);
          const values = times(random.pick(COUNTS), () => random.below(4000) / 4);
          recorded.set(key, [...(recorded.get(key) ?? []), ...values]);
          for (const value of values)
            instruments[at][at % 4 === 3 ? 'add' : 'record'](
              value,
              random.below(2) ? { method, route } : { route, method },
            );
        }
      }
      const points = await flush();
      assert.equal(points.length, recorded.size);
      for (const point of points) {
        const key = JSON.stringify([point.name, point.attributes.method, point.attributes.route]);
        assert.deepEqual(
          { ...only(point, 'count sum sumSquares min max first last'), bins: point.sketch?.bins() },
          expected(recorded.get(key), point.kind === 'histogram'),
          `window ${window}: ${key}`,
        );
      }
    }
  });
}
