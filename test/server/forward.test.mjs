import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { countAt, folded, MINUTE, NOON, postStatsum } from '../support/bodies.mjs';
import {
  backend,
  freePort,
  receiver,
  scratch,
  serverProcess,
  sharedClock,
  until,
} from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { instrumented, only, resourceOf } from '../support/sdk.mjs';

const after = (minutes) => NOON + minutes * MINUTE + 20_000;

async function signalfx(t, clock) {
  const state = { isUp: true };
  const { endpoint, requests } = await backend(t, () => (state.isUp ? [200, '"OK"'] : [503]));
  const points = () =>
    requests
      .filter(({ status }) => status === 200)
      .flatMap((request) => request.json().gauge)
      .map(({ metric, value, timestamp }) => [metric, (timestamp - NOON) / MINUTE, value]);
  const env = { ...clock.env, SIGNALFX_TOKEN: 't', OTEL_EXPORTER_SKETCH_SIGNALFX_ENDPOINT: endpoint };
  return Object.assign(state, { env, points, requests });
}

test("closed windows go to SignalFx under statsum's names, stamped with their end", async (t) => {
  const clock = sharedClock(t, after(56));
  const { env, points } = await signalfx(t, clock);
  const { url } = await serverProcess(t, [], { env });
  for (const from of [1, 51]) {
    await postStatsum(
      url,
      { counters: [{ k: 'hits', v: 4 }], measures: [{ k: 'db.op:get', v: times(50, (n) => from + n) }] },
      {},
      'shop',
    );
  }
  await folded(url);
  assert.deepEqual(points(), []);
  clock.set(after(60));
  await until(() => points().length === 16);
  const expected = { min: 1, p25: 25, p50: 50, p75: 75, p95: 95, p99: 99, max: 100 };
  for (const window of ['5m', '1h']) {
    const values = Object.fromEntries(
      points().map(([metric, minute, value]) => [`${metric} ${minute}`, value]),
    );
    assert.equal(values[`shop.hits.${window}.count 60`], 8);
    for (const [name, value] of Object.entries(expected))
      assertNear(values[`shop.db.op:get.${window}.${name} 60`], value);
  }
});

test('each window is sent once and in order, over an outage and restarts; late data goes with the next', async (t) => {
  const clock = sharedClock(t, after(1));
  const downstream = await signalfx(t, clock);
  const restart = () => serverProcess(t, ['--data', data], { env: downstream.env });
  const data = scratch(t);
  let server = await restart();
  await folded(server.url);
  await countAt(server.url, 'c', after(0), 1);
  clock.set(after(5));
  await until(() => downstream.points().length === 1);

  downstream.isUp = false;
  await countAt(server.url, 'c', after(5) - 1000, 20);
  await countAt(server.url, 'c', after(2), 300);
  clock.set(after(10));
  await until(() => downstream.requests.length > 2);
  await countAt(server.url, 'c', after(10) - 1000, 4000);
  await server.kill();
  clock.set(after(20));
  downstream.isUp = true;
  server = await restart();
  await until(() => downstream.points().length === 3);
  server.child.kill('SIGTERM');
  assert.equal((await server.ended).code, 0);
  server = await restart();
  await folded(server.url);

  assert.deepEqual(
    downstream.points(),
    [
      [5, 1],
      [10, 320],
      [15, 4000],
    ].map((point) => ['default.c.5m.count', ...point]),
  );
  assert.deepEqual(
    (await server.query('c', { step: '5m' })).map(({ sum }) => sum),
    [301, 20, 4000],
  );
});

test("with OTel's names, sketches go on to any sink, merged over hosts", async (t) => {
  const clock = sharedClock(t, after(0));
  const upstream = await receiver(t);
  const batches = [];
  const forward = [
    statsumSink({ endpoint: upstream.url }),
    { name: 'own', prefix: 'eu', send: (batch) => batches.push(batch) },
  ];
  const { url } = await receiver(t, { forward, forwardNames: 'otel' });
  await folded(url);
  for (const host of ['a', 'b']) {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })], resource });
    meter.createHistogram('wait').record(2, { route: '/' });
    await provider.shutdown();
  }
  clock.set(after(5));
  const [merged] = await until(
    async () => batches.length > 0 && (await upstream.query('wait')).length > 0 && upstream.query('wait'),
  );
  assert.deepEqual([merged.count, merged.quantiles['0.5'], batches.length], [2, 2, 1]);
  assert.deepEqual(only(batches[0].aggregates[0], 'name attributes count start end'), {
    ...{ name: 'eu.wait', attributes: { project: 'default', route: '/', 'service.name': 'shop' } },
    ...{ count: 2, start: NOON, end: NOON + 5 * MINUTE },
  });
});

test('a server refuses to forward to itself', async (t) => {
  const port = await freePort();
  const forward = [statsumSink({ endpoint: `localhost:${port}` })];
  await assert.rejects(receiver(t, { port, forward }), /would forward to this server itself/);
});

test("the exporters' token, in a variable without a sink's name, is not forwarded to a backend", async (t) => {
  const clock = sharedClock(t, after(1));
  const { env, requests } = await signalfx(t, clock);
  const { url } = await serverProcess(t, [], { env: { ...env, OTEL_EXPORTER_SKETCH_TOKEN: 'ours' } });
  await folded(url);
  await countAt(url, 'c', after(0), 1);
  clock.set(after(5));
  await until(() => requests.length > 0);
  assert.equal(requests[0].headers['x-sf-token'], 't');
});

test('a name keeps its unit in a window in which a second unit of time arrives for it', async (t) => {
  const clock = sharedClock(t, after(1));
  const forwarded = [];
  const server = await receiver(t, {
    forward: [{ name: 'own', send: ({ aggregates }) => forwarded.push(...aggregates) }],
  });
  const record = async (unit, value) => {
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })] });
    meter.createHistogram('wait', { unit }).record(value);
    await provider.shutdown();
  };
  await folded(server.url);
  await record('s', 0.5);
  await folded(server.url);
  clock.set(after(6));
  await record('ms', 500);
  await record('s', 0.5);
  clock.set(after(11));
  await until(() => forwarded.length >= 3, 90_000);
  assert.deepEqual(
    forwarded.map(({ unit, max }) => `${max} ${unit}`),
    times(3, () => '0.5 s'),
  );
  assert.ok(server.log.some(({ message }) => message.includes('wait comes in several units')));
});
