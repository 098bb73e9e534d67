// The routes that only the dashboard needs. test/real/dashboard.test.mjs tries the page itself.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'otel-sketch/server';
import { countAt, MINUTE, NOON, postOtlp, postStatsum } from '../support/bodies.mjs';
import { receiver, sharedClock } from '../support/harness.mjs';

test('trends has a number a step for each metric that is named', async (t) => {
  sharedClock(t, NOON + 1000);
  const { url, get } = await receiver(t);
  await countAt(url, 'jobs', NOON - 90_000, 120, { queue: 'a' });
  await countAt(url, 'jobs', NOON - 90_000, 60, { queue: 'b' });
  await countAt(url, 'jobs', NOON + 500, 1, { queue: 'a' });
  await postOtlp(url, 'depth', 'gauge', {}, [{ end: NOON - 1000, asDouble: 7 }]);
  await postStatsum(url, {
    measures: [
      { k: 'wait', v: [3, 4, 65] },
      { k: 'other', v: [1] },
    ],
  });
  const valuesOf = async (names, more) => {
    const parameters = { from: NOON - 2 * MINUTE, step: '1m', q: 1, ...more };
    const { trends } = await get('trends', [
      ...names.map((name) => ['name', name]),
      ...Object.entries(parameters),
    ]);
    return Object.fromEntries(trends.map(({ name, values }) => [name, values]));
  };
  assert.deepEqual(await valuesOf(['jobs', 'depth', 'wait', 'missing']), {
    jobs: [3, null, null],
    depth: [null, 7, null],
    wait: [null, null, 65],
  });
  assert.deepEqual(await valuesOf(['jobs', 'wait'], { where: 'queue=b' }), { jobs: [1, null, null] });
  await assert.rejects(valuesOf([]), /400 .*name must be given/);
  await assert.rejects(valuesOf(['jobs'], { from: '-5h' }), /400 .*at most 200 steps/);
});

test('the trace URL is http or https, and only for those who may read', async (t) => {
  const traceUrl = 'https://traces.example.com/{traceId}?span={spanId}';
  assert.equal((await (await receiver(t, { traceUrl })).get('dashboard')).traceUrl, traceUrl);
  await assert.rejects((await receiver(t, { traceUrl, secret: 'hush' })).get('dashboard'), /^Error: 401/);
  for (const [given, message] of [
    ['javascript:open("{traceId}")', /an http or https URL/],
    ['//traces.example.com/{traceId}', /an http or https URL/],
    ['https://traces.example.com/{trace_id}', /with \{traceId\}/],
    ['https://me:hush@traces.example.com/{traceId}', /without a user name or a password$/],
  ])
    await assert.rejects(serve({ port: 0, traceUrl: given }), message);
});
