import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ServerError, Statsum, staticConfigurer } from 'otel-sketch/statsum';
import { backend, diagnostics, plainStatsum, receiver, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { only } from '../support/sdk.mjs';

async function setUp(t, options) {
  const { endpoint, requests } = await backend(t, plainStatsum);
  const bodies = () => requests.filter(({ status }) => status === 200).map((request) => request.json());
  return { client: new Statsum('shop', staticConfigurer(endpoint, 'hush'), options), bodies };
}

test('counts, measures and times arrive; prefixed clients share one buffer', async (t) => {
  const { url, query } = await receiver(t);
  const client = new Statsum('shop', staticConfigurer(url, 'hush'));
  const pool = client.withPrefix('db').withPrefix(['pool', 1]);
  client.count('hits');
  client.count('hits', 4);
  for (let value = 1; value <= 100; value += 2) pool.measure('wait', value, value + 1);
  assert.equal(await pool.time('job', async () => 7), 7);
  assert.throws(() => pool.time('job', () => assert.fail('thrown')), /thrown/);
  await client.flush();
  const [[hits], [wait], [job]] = await Promise.all(
    ['hits', 'db.pool.1.wait', 'db.pool.1.job'].map((name) => query(name, { project: 'shop' })),
  );
  assert.deepEqual(
    [hits.sum, only(wait, 'count min max'), job.count],
    [5, { count: 100, min: 1, max: 100 }, 2],
  );
  assertNear(wait.quantiles['0.95'], 95);
});

test('it sends at maxDataPoints', async (t) => {
  const { client, bodies } = await setUp(t, { maxDataPoints: 3 });
  client.count('c');
  client.withPrefix('p').measure('m', 1);
  await assert.rejects(until(() => bodies().length > 0, 200));
  client.count('c');
  await until(() => bodies().length > 0);
  assert.deepEqual(bodies(), [{ counters: [{ k: 'c', v: 2 }], measures: [{ k: 'p.m', v: [1] }] }]);
});

test('by default it sends after 30 to 90 s, at random', async (t) => {
  const timers = t.mock.method(globalThis, 'setTimeout');
  for (const draw of [0, 0.5, 1]) {
    t.mock.method(Math, 'random', () => draw, { times: 1 });
    new Statsum('shop', () => assert.fail('nothing to send'));
  }
  assert.deepEqual(
    timers.mock.calls.map((call) => call.arguments[1]),
    [30_000, 60_000, 90_000],
  );
  const { client, bodies } = await setUp(t, { minDelay: 10, maxDelay: 20 });
  client.count('c');
  await until(() => bodies().length === 1);
});

test('a refusal is a ServerError with its code and message, and a bad key or value only an error', async (t) => {
  diagnostics();
  const { endpoint } = await backend(t, () => [400, { code: 'InvalidPayload', message: 'no good' }]);
  const errors = [];
  const client = new Statsum('shop', staticConfigurer(endpoint, 'hush'), {
    onError: (error) => errors.push(error),
  });
  for (const key of ['', undefined, { a: 1, b: 1, c: 1, d: 1, e: 1, f: 1 }]) client.count(key);
  client.measure('m', NaN, 1);
  await assert.rejects(client.flush(), { name: 'ServerError', code: 'InvalidPayload', message: 'no good' });
  assert.deepEqual(
    errors.map((error) => error instanceof ServerError),
    [false, false, false, false, true],
  );
  assert.throws(() => new Statsum(() => {}, { project: 'shop' }), /takes the project first/);
});
