import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { countAt, DELTA_COUNTER, folded, MINUTE, NOON, postOtlp } from '../support/bodies.mjs';
import { call, receiver, scratch, sharedClock, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { withRows } from '../support/stored.mjs';

const DAY = 1440 * MINUTE;
const after = (minutes) => NOON + minutes * MINUTE + 20_000;

/** A sink that keeps what it is forwarded. */
function keeper() {
  const aggregates = [];
  const sink = { name: 'keeper', send: (batch) => aggregates.push(...batch.aggregates) };
  const of = (name) => aggregates.filter((aggregate) => aggregate.name === name);
  return { sink, aggregates, of, total: (name) => of(name).reduce((total, { sum }) => total + sum, 0) };
}

const DAMAGE = {
  'cut short': (bytes) => bytes.subarray(0, bytes.length - 3),
  'not a batch': () => Buffer.from('something else'),
};

for (const [kind, damaged] of Object.entries(DAMAGE)) {
  test(`a stored row that is ${kind} is set aside, named and counted, and costs nothing else`, async (t) => {
    const [clock, data, { sink, total }] = [sharedClock(t, after(1)), scratch(t), keeper()];
    const options = { data, forward: [sink], forwardNames: 'otel' };
    const first = await receiver(t, options);
    await folded(first.url);
    for (const name of ['broken', 'whole']) await countAt(first.url, name, after(0), 7);
    await folded(first.url);
    await first.close();
    await withRows(t, data, 'broken', 5 * MINUTE, ([row]) => row.replace(damaged(row.bytes)));

    const { url, log, query } = await receiver(t, options);
    await countAt(url, 'broken', after(0), 2);
    await folded(url);
    clock.set(after(5));
    await until(() => total('whole') > 0 && total('broken') > 0);
    assert.deepEqual([total('whole'), total('broken'), (await query('whole'))[0].sum], [7, 2, 7]);
    assert.match((await call(`${url}/metrics`, 'GET')).text, /^otel_sketch_server_set_aside 1$/m);
    const errors = log.filter(({ level }) => level === 'error');
    assert.deepEqual(
      errors.map(({ project, metric }) => [project, metric]),
      [['default', 'broken']],
    );
  });
}

for (const [way, jump] of Object.entries({
  'a day ahead': DAY,
  'a year ahead': 365 * DAY,
  'a day behind': -DAY,
})) {
  test(`a clock that is ${way} for a moment stops no forwarding, and expires nothing`, async (t) => {
    const [clock, { sink, of, total }] = [sharedClock(t, after(1)), keeper()];
    const { url, query } = await receiver(t, { forward: [sink], forwardNames: 'otel' });
    await folded(url);
    await countAt(url, 'jobs', after(0), 1);
    await folded(url);

    clock.set(after(1) + jump);
    await folded(url);
    clock.set(after(2));
    await countAt(url, 'jobs', after(1), 20);
    await folded(url);
    clock.set(after(5));
    await until(() => total('jobs') === 21);
    await countAt(url, 'jobs', after(5) - 1000, 300);
    clock.set(after(10));
    await until(() => total('jobs') === 321);

    assert.ok(of('jobs').every(({ end }) => end <= after(10)));
    assert.deepEqual(
      (await query('jobs', { step: '1m' })).map(({ sum }) => sum),
      [1, 20, 300],
    );
  });
}

test('a sink that hangs holds up no other', async (t) => {
  const [clock, { sink, total }] = [sharedClock(t, after(1)), keeper()];
  const hanging = { name: 'hanging', send: () => new Promise(() => {}) };
  const { url } = await receiver(t, { forward: [hanging, sink], forwardNames: 'otel' });
  await folded(url);
  for (const minute of [0, 5]) {
    await countAt(url, 'jobs', after(minute) - 1000, 1);
    clock.set(after(minute + 5));
    await until(() => total('jobs') === 1 + minute / 5);
  }
});

test('one series from 100 hosts is one row a window, if `host.name` is not kept', async (t) => {
  sharedClock(t, after(1));
  const data = scratch(t);
  const server = await receiver(t, { data, resourceAttributes: ['service.name'] });
  for (const host of times(100, (n) => `web-${n}`)) {
    const resource = { 'service.name': 'shop', 'host.name': host };
    await postOtlp(server.url, 'jobs', 'sum', DELTA_COUNTER, [{ end: after(0), asDouble: 1 }], resource);
  }
  await folded(server.url);
  assert.equal((await server.query('jobs'))[0].sum, 100);
  await server.close();
  for (const minutes of [1, 5, 60])
    assert.equal(await withRows(t, data, 'jobs', minutes * MINUTE, (rows) => rows.length), 1);
});

test('a filter on one host finds all of its series, however many it sends and whatever its name is', async (t) => {
  const server = await receiver(t);
  const hosts = ['web-1', 'web-2', 7, true, ['a', 'b']];
  for (const host of hosts) {
    const resource = resourceOf({ 'host.name': host });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })], resource });
    for (const id of times(500, String)) meter.createCounter('jobs').add(1, { id });
    await provider.shutdown();
  }
  const found = () =>
    Promise.all(
      ['web-1', '7.0', 'TRUE', 'b', 'web-*'].map(
        async (host) => (await server.query('jobs', { where: `host.name=${host}` }))[0].sum,
      ),
    );
  assert.deepEqual(await found(), [500, 500, 500, 500, 1000]);
  await folded(server.url);
  assert.deepEqual(await found(), [500, 500, 500, 500, 1000]);
});

test("a gauge and a histogram of one name stay apart under statsum's names, also when one is alone", async (t) => {
  const [clock, { sink, aggregates }] = [sharedClock(t, after(1)), keeper()];
  const { url } = await receiver(t, { forward: [sink] });
  await folded(url);
  const send = async (record) => {
    const { meter, provider } = instrumented(t, {
      sinks: [statsumSink({ endpoint: url })],
      resource: resourceOf({}),
    });
    record(meter);
    await provider.shutdown();
  };
  await send((meter) => meter.createGauge('wait').record(900));
  await send((meter) => meter.createHistogram('wait').record(2));
  clock.set(after(5));
  await until(() => aggregates.length === 2);
  await send((meter) => meter.createGauge('wait').record(800));
  clock.set(after(10));
  await until(() => aggregates.length === 3);
  assert.deepEqual(
    aggregates.map(({ name, max }) => [name, max]).sort((a, b) => a[1] - b[1]),
    [
      ['default.wait.5m', 2],
      ['default.wait.gauge.5m', 800],
      ['default.wait.gauge.5m', 900],
    ],
  );
});
