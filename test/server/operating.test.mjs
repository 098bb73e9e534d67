import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { countAt, folded, MINUTE, NOON, postStatsum, statsumBody } from '../support/bodies.mjs';
import { ACCEPTED, backend, CLI, call, receiver, run, sharedClock, until } from '../support/harness.mjs';

const bearer = (token) => ({ authorization: `Bearer ${token}` });
const readiness = async (url) => (await call(`${url}/readyz`, 'GET')).json();

async function ownMetric(url, name, headers) {
  const { text } = await call(`${url}/metrics`, 'GET', undefined, headers);
  const line = text.split('\n').find((each) => each.startsWith(`otel_sketch_server_${name} `));
  return Number(line.split(' ').at(-1));
}

test('a backend that is down shows as lag for its sink alone, and the server stays ready', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  let isUp = false;
  const { endpoint } = await backend(t, () => (isUp ? ACCEPTED : [503]));
  const forward = [statsumSink({ endpoint }), { name: 'own', send() {} }];
  const { url } = await receiver(t, { forward, forwardNames: 'otel' });
  await folded(url);
  await countAt(url, 'jobs', NOON + MINUTE, 1);
  clock.set(NOON + 20 * MINUTE + 15_000);

  const { ok, store, folding, forwarding } = await until(async () => {
    const answer = await readiness(url);
    return answer.forwarding[0].isFailing && answer.forwarding[1].lagSeconds === 0 && answer;
  });
  assert.deepEqual([ok, store.isWritable, store.setAside, folding.failures], [true, true, 0, 0]);
  assert.ok(store.bytes > 0);
  // The first window closed at 12:05:15.
  for (const lag of [
    forwarding[0].lagSeconds,
    await ownMetric(url, 'forwarding_lag_seconds{sink="statsum"}'),
  ])
    assert.equal(Math.floor(lag / 60), 15);

  isUp = true;
  await until(async () => (await readiness(url)).forwarding[0].lagSeconds === 0, 90_000);
});

test('during a rotation, tokens of both secrets are valid, and the old ones are counted', async (t) => {
  const { url } = await receiver(t, { secret: 'new', previousSecret: 'old' });
  const tokenOf = async (secret, ...flags) =>
    (
      await run(t, [CLI, 'token', '--project', 'default', ...flags], { env: { JWT_SECRET_KEY: secret } })
    ).stdout.trim();
  const statuses = [];
  for (const secret of ['new', 'old', 'older'])
    statuses.push((await postStatsum(url, statsumBody, bearer(await tokenOf(secret)))).status);
  assert.deepEqual(statuses, [200, 200, 401]);
  assert.equal(
    await ownMetric(url, 'previous_secret_requests_total', bearer(await tokenOf('new', '--read'))),
    1,
  );
  await assert.rejects(serve({ port: 0, previousSecret: 'old' }), /needs JWT_SECRET_KEY too/);
});
