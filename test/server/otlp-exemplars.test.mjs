import assert from 'node:assert/strict';
import { test } from 'node:test';
import { call, receiver } from '../support/harness.mjs';
import { PROTOBUF, protobufOf } from '../support/protobuf.mjs';
import { times } from '../support/random.mjs';
import { idsOf } from '../support/spans.mjs';

const [DELTA, CUMULATIVE] = [1, 2];
const nanos = (millis) => `${millis}000000`;
const exemplar = (id, asDouble, time) => ({ asDouble, timeUnixNano: nanos(time), ...idsOf(id) });

const BUCKETS = {
  histogram: (count) => ({ explicitBounds: [100], bucketCounts: [count, 0] }),
  exponentialHistogram: (count) => ({ scale: -3, positive: { offset: 0, bucketCounts: [count] } }),
};

async function setUp(t, encoding, field) {
  const { url, query } = await receiver(t);
  const send = async (aggregationTemporality, start, end, count, exemplars) => {
    const point = { startTimeUnixNano: nanos(start), timeUnixNano: nanos(end), count, exemplars };
    const dataPoints = [{ ...point, ...BUCKETS[field](count) }];
    const metrics = [{ name: 'wait', [field]: { aggregationTemporality, dataPoints } }];
    const request = { resourceMetrics: [{ scopeMetrics: [{ metrics }] }] };
    const body = encoding === 'JSON' ? [request] : [protobufOf(request), PROTOBUF];
    assert.equal((await call(`${url}/v1/metrics`, 'POST', ...body)).status, 200);
  };
  return { send, read: async () => (await query('wait', { exemplars: true }))[0], now: Date.now() };
}

for (const encoding of ['JSON', 'protobuf']) {
  for (const field of Object.keys(BUCKETS)) {
    test(`${encoding}, delta ${field}: a bad exemplar costs only itself`, async (t) => {
      const { send, read, now } = await setUp(t, encoding, field);
      await send(DELTA, now - 2000, now, 5, [
        '\u0012\u007f',
        exemplar(1, 7.5, now - 1000),
        exemplar(2, 'NaN', now),
        { ...exemplar(3, 50, now), traceId: '00'.repeat(16) },
        { ...exemplar(4, 50, now), spanId: 'abcd' },
        { asInt: '9', ...idsOf(5) },
      ]);
      const { count, exemplars } = await read();
      assert.equal(count, 5);
      assert.deepEqual(exemplars, [
        { value: 9, time: now, ...idsOf(5) },
        { value: 7.5, time: now - 1000, ...idsOf(1) },
      ]);
    });

    test(`${encoding}, cumulative ${field}: only the exemplars of the increase are taken`, async (t) => {
      const { send, read, now } = await setUp(t, encoding, field);
      const start = now - 3_600_000;
      const old = exemplar(1, 90, start + 1000);
      await send(CUMULATIVE, start, now - 2000, 5, [old]);
      await send(CUMULATIVE, start, now, 6, [exemplar(2, 8, now - 500), old]);
      assert.deepEqual((await read()).exemplars, [{ value: 8, time: now - 500, ...idsOf(2) }]);
    });
  }
}

test('of very many exemplars, the slowest and a few others are kept', async (t) => {
  const { send, read, now } = await setUp(t, 'protobuf', 'histogram');
  const many = times(5000, (n) => exemplar(n + 1, (n + 1) / 100, now));
  await send(DELTA, now - 1000, now, 5000, many);
  const { exemplars } = await read();
  assert.deepEqual([exemplars[0].value, exemplars.length <= 4], [50, true]);
});
