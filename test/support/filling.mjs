// Fills a store, and checks what every full store must do.
import assert from 'node:assert/strict';
import { DELTA_COUNTER, MINUTE, NOON, otlpBody, postStatsum } from './bodies.mjs';
import { call, until } from './harness.mjs';
import { times } from './random.mjs';

export const SHORT_RETENTION = '1m=1h,5m=1h,1h=1h';
/** When all that was stored soon after noon has expired. */
export const EVENING = NOON + 300 * MINUTE;

/** One hit, and counters that are new to the store. */
const filler = (round, size = 4) => ({
  counters: [{ k: 'hits', v: 1 }, ...times(size, (n) => ({ k: `${round}.${n}.`.padEnd(1000, 'x'), v: 1 }))],
});

export const healthOf = (url) => call(`${url}/healthz`, 'GET');

/** Sends until both a request and the probe are refused for this cause. Resolves with how many were taken. */
export async function fill(url, cause, size) {
  for (let round = 0, taken = 0; round < 5000; round++) {
    const answer = await postStatsum(url, filler(round, size));
    if (answer.status === 200) {
      taken++;
      continue;
    }
    assert.deepEqual([answer.status, answer.json().code], [503, 'StoreFull']);
    assert.match(answer.json().message, cause);
    const health = await healthOf(url);
    if (health.status === 200) continue;
    assert.match(health.json().message, cause);
    return taken;
  }
  assert.fail('the store never filled');
}

/** Lets everything expire, and waits until the store takes a quarter as much again. */
export async function assertRecovers({ url, query }, clock, taken, size) {
  clock.set(EVENING);
  await until(async () => (await healthOf(url)).status === 200, 90_000);
  const wanted = Math.ceil(taken / 4);
  for (let round = 0; round < wanted; round++) {
    const [body, id] = [filler(`again${round}`, size), { 'x-statsum-request-id': `again${round}` }];
    await until(async () => (await postStatsum(url, body, id)).status === 200, 90_000);
  }
  assert.equal((await query('hits'))[0].sum, wanted);
}

/** Fills a store with new series of `runaway`, beside one hit in each request. Resolves with how many were taken. */
export async function fillWithOneMetric(url) {
  for (let round = 0; round < 5000; round++) {
    const points = times(20, (n) => ({ asDouble: 1, attributes: { id: `${round}.${n}.`.padEnd(500, 'x') } }));
    const bodies = [
      otlpBody('runaway', 'sum', DELTA_COUNTER, points),
      otlpBody('hits', 'sum', DELTA_COUNTER, [{ asDouble: 1 }]),
    ];
    const body = { resourceMetrics: bodies.flatMap(({ resourceMetrics }) => resourceMetrics) };
    if ((await call(`${url}/v1/metrics`, 'POST', body)).status !== 200) return round;
  }
  assert.fail('the store never filled');
}

export async function assertDeletingMakesRoom({ url, query }) {
  const taken = await fillWithOneMetric(url);
  await until(async () => (await call(`${url}/api/v1/series?name=runaway`, 'DELETE')).status === 200);
  await until(async () => (await postStatsum(url, filler(0))).status === 200);
  // On Redis, the request that found it full may have been staged, and is then completed.
  assert.ok((await query('hits')).reduce((total, { sum }) => total + sum, 0) > taken);
}
