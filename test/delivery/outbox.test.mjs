import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { dattssSink, statsumSink } from 'otel-sketch';
import { ACCEPTED, backend, diagnostics, freePort, until } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { captured, instrumented, only, PullReader } from '../support/sdk.mjs';

/** A sink that fails until it is told otherwise, and a way to collect without waiting for it. */
function outage(t, options) {
  const state = { isUp: false, batches: [] };
  const send = (batch) => (state.isUp ? state.batches.push(batch.aggregates) : assert.fail('down'));
  const setup = instrumented(t, { way: 'exporter', sinks: [{ name: 'own', send }], ...options });
  const collect = async () => {
    const { resourceMetrics } = await setup.reader.collect();
    await new Promise((resolve) => setup.owner.export(resourceMetrics, resolve));
    await sleep(1);
  };
  const recover = async () => {
    state.isUp = true;
    await setup.provider.forceFlush();
    return state.batches;
  };
  return { ...setup, collect, recover };
}

test('a sink that hangs and one that is dead delay no other', async (t) => {
  const seen = [];
  const sinks = [
    statsumSink({ endpoint: (await backend(t, () => undefined)).endpoint, timeoutMillis: 3_600_000 }),
    statsumSink({ endpoint: `127.0.0.1:${await freePort()}` }),
    { name: 'own', send: ({ aggregates }) => seen.push(aggregates[0].sum) },
  ];
  const { meter, stats } = instrumented(t, {
    sinks,
    exportIntervalMillis: 10,
    exportTimeoutMillis: 3_600_000,
  });
  for (const value of [1, 2, 3]) {
    meter.createCounter('c').add(value);
    await until(() => seen.includes(value));
  }
  assert.deepEqual(
    Object.entries(stats()).map(([name, { pending }]) => [name, pending]),
    [
      ['statsum', 3],
      ['statsum-2', 3],
      ['own', 0],
    ],
  );
});

/** Stops the clock just after a full minute, so that all batches share a window. */
const stopClock = (t) => t.mock.timers.enable({ apis: ['Date'], now: Date.UTC(2026, 0, 1, 0, 0, 1) });

test('waiting batches keep their order; past the limit those of one minute merge, but for the first', async (t) => {
  stopClock(t);
  const { meter, collect, recover, stats } = outage(t);
  for (let value = 1; value <= 150; value++) {
    meter.createHistogram('h').record(value);
    await collect();
  }
  const windows = (await recover()).flat();
  assert.deepEqual(
    windows.map(({ min, max }) => [min, max]),
    [[1, 1], [2, 121], ...times(29, (n) => [122 + n, 122 + n])],
  );
  assert.deepEqual([windows[1].count, windows[1].sketch.count], [120, 120]);
  assert.deepEqual(only(stats().own, 'delivered merged pending'), { delivered: 31, merged: 119, pending: 0 });
});

test('past the limit on series, new ones fold into an overflow series and totals stay right', async (t) => {
  stopClock(t);
  const { meter, collect, recover, stats } = outage(t, { maxPendingSeries: 10 });
  for (let round = 0; round < 200; round++) {
    meter.createCounter('c').add(round, { user: round });
    await collect();
  }
  const [, merged, ...rest] = await recover();
  assert.deepEqual(
    [merged.length, merged.at(-1).attributes, rest.length],
    [11, { 'otel.metric.overflow': true }, 79],
  );
  assert.equal(total([merged, ...rest].flat().map(({ sum }) => sum)), (199 * 200) / 2);
  assert.equal(stats().own.overflowed, 110);
});

test('retries back off, and go on when nothing new is recorded', async (t) => {
  const { endpoint, requests } = await backend(t, (_, n) => (n < 5 ? [503] : ACCEPTED));
  const { meter, stats } = instrumented(t, {
    way: 'exporter',
    sinks: [statsumSink({ endpoint })],
    exportIntervalMillis: 20,
  });
  meter.createCounter('c').add(1);
  await until(() => stats().statsum.delivered === 1);
  const pauses = times(5, (n) => requests[n + 1].time - requests[n].time);
  assert.ok(
    pauses.every((pause, n) => pause >= 49 * 2 ** n),
    String(pauses),
  );
  assert.equal(
    new Set(requests.map(({ headers, body }) => headers['x-statsum-request-id'] + body.toString('hex'))).size,
    1,
  );
});

test('Retry-After is honoured, in seconds and as a date, and a flush does not wait for it in vain', async (t) => {
  const inAnHour = new Date(Date.now() + 3_600_000).toUTCString();
  const answers = [[429, '', { 'retry-after': '1' }], ACCEPTED, [503, '', { 'retry-after': inAnHour }]];
  const { endpoint, requests } = await backend(t, (_, n) => answers[n]);
  const { meter, provider } = instrumented(t, {
    sinks: [statsumSink({ endpoint })],
    exportTimeoutMillis: 600_000,
  });
  meter.createCounter('c').add(1);
  await provider.forceFlush();
  assert.ok(requests[1].time - requests[0].time >= 995);
  meter.createCounter('c').add(1);
  await assert.rejects(provider.forceFlush(), /answered 503/);
  await assert.rejects(provider.forceFlush({ timeoutMillis: 300 }), /answered 503/);
  assert.equal(requests.length, 3);
});

test('a 413 splits the request, down to the one series that is too large', async (t) => {
  const { endpoint, requests } = await backend(t, (request) =>
    request.json().prt.c.length > 5 || request.body.includes('huge') ? [413] : ACCEPTED,
  );
  const { meter, provider, stats } = instrumented(t, { sinks: [dattssSink({ endpoint })] });
  for (let id = 0; id < 20; id++) meter.createCounter('c').add(1, { id: id === 17 ? 'huge' : id });
  await assert.rejects(provider.forceFlush(), /dropped 1 points.*413/);
  const names = requests
    .filter(({ status }) => status === 200)
    .flatMap((request) => request.json().prt.c.map(({ nam }) => nam));
  assert.deepEqual([names.length, new Set(names).size, stats().dattss.dropped.refused], [19, 19, 1]);
});

test('of a batch in several requests, one that is refused blocks no other, and only failures are resent', async (t) => {
  const { endpoint, requests } = await backend(t, ({ body }, n) =>
    n === 1 ? [503] : body.includes('"c.id:700"') ? [400, { message: 'bad' }] : ACCEPTED,
  );
  const { meter, provider, stats } = instrumented(t, { sinks: [dattssSink({ endpoint })] });
  for (let id = 0; id < 1100; id++) meter.createCounter('c').add(1, { id });
  await assert.rejects(provider.forceFlush(), /dropped 1 points.*400 \(bad\)/);
  const names = requests
    .filter(({ status }) => status === 200)
    .flatMap((request) => request.json().prt.c.map(({ nam }) => nam));
  assert.deepEqual([names.length, new Set(names).size, stats().dattss.delivered], [1099, 1099, 1099]);
  await provider.forceFlush();
});

const reset = ({ socket }) => void socket.resetAndDestroy();
for (const [fault, answer, isResent] of [
  ['a reset after the body', reset, false],
  ['a 500', () => [500, 'oops'], false],
  ['no answer', () => undefined, false],
  ['a 503', () => [503], true],
  ["a proxy's login page", () => [200, '<html>Sign in</html>'], true],
]) {
  for (const atLeastOnce of [false, true]) {
    const resends = isResent || atLeastOnce;
    test(`to a DaTtSs that does not deduplicate, ${fault} is ${resends ? 'resent' : 'uncertain'} (atLeastOnce: ${atLeastOnce})`, async (t) => {
      const { endpoint, requests } = await backend(t, (request, n) => (n === 0 ? answer(request) : ACCEPTED));
      const { meter, provider, stats } = instrumented(t, {
        sinks: [dattssSink({ endpoint, atLeastOnce, timeoutMillis: 1000 })],
      });
      meter.createCounter('c').add(1);
      await (resends ? provider.forceFlush() : assert.rejects(provider.forceFlush(), /may not have arrived/));
      assert.equal(requests.filter((request) => request.json().prt.c.length > 0).length, resends ? 2 : 1);
      assert.deepEqual(only(stats().dattss, 'delivered uncertain'), {
        delivered: +resends,
        uncertain: +!resends,
      });
    });
  }
}

test('export, forceFlush and shutdown say whether the data was delivered, also together and twice', async (t) => {
  let isUp = false;
  const { endpoint } = await backend(t, () => (isUp ? ACCEPTED : undefined));
  const sinks = [statsumSink({ endpoint, timeoutMillis: 200 })];
  const { meter, reader, owner, stats } = instrumented(t, {
    way: 'exporter',
    sinks,
    exportTimeoutMillis: 1500,
  });
  const exported = async () => {
    meter.createCounter('c').add(1);
    const { resourceMetrics } = await reader.collect();
    return new Promise((resolve) => owner.export(resourceMetrics, resolve));
  };
  const outcomes = async (...calls) => (await Promise.allSettled(calls)).map(({ status }) => status);

  assert.match(
    (await exported()).error.message,
    /statsum: 1 points are not delivered.*no answer within 200 ms/,
  );
  assert.deepEqual(await outcomes(owner.forceFlush(), owner.forceFlush()), ['rejected', 'rejected']);
  isUp = true;
  assert.deepEqual(await outcomes(owner.forceFlush(), owner.forceFlush()), ['fulfilled', 'fulfilled']);
  assert.deepEqual(await exported(), { code: 0 });
  isUp = false;
  await exported();
  assert.deepEqual(
    await outcomes(owner.shutdown(), owner.forceFlush(), owner.shutdown()),
    times(3, () => 'rejected'),
  );
  assert.match((await exported()).error.message, /shut down/);
  const { delivered, pending, dropped, lastError } = stats().statsum;
  assert.deepEqual([delivered, pending, dropped.shutdown], [2, 0, 1]);
  assert.match(lastError.message, /no answer/);
});

test("a sink of the user's that never returns cannot hold up a flush or a shutdown", async (t) => {
  const { meter, reader } = instrumented(t, {
    sinks: [{ name: 'stuck', send: () => new Promise(() => {}), timeoutMillis: 3_600_000 }],
  });
  meter.createCounter('c').add(1);
  await assert.rejects(reader.forceFlush({ timeoutMillis: 100 }), /stuck: 1 points are not delivered/);
  await assert.rejects(reader.shutdown({ timeoutMillis: 100 }), /not delivered/);
});

test('onError hears every failure, the log one a minute, and a throwing onError harms nothing', async (t) => {
  const logged = diagnostics();
  let [heard, tries] = [0, 0];
  const send = () => assert.ok(++tries > 3, 'down');
  const onError = () => assert.fail(`heard ${++heard}`);
  const { meter, provider } = instrumented(t, { sinks: [{ name: 'own', send }], onError });
  meter.createCounter('c').add(1);
  await provider.forceFlush();
  await sleep(1);
  assert.deepEqual([heard, logged], [3, ['otel-sketch: own: down']]);
});

test('stats can be published as OTel metrics', async (t) => {
  const other = new PullReader();
  const { meter, reader, flush } = captured(t, { readers: [other] });
  for (const value of [1, NaN]) meter.createCounter('c').add(value);
  await flush();
  reader.publishStats(meter);
  const { dataPoints } = (await other.metrics()).find(
    ({ descriptor }) => descriptor.name === 'otel_sketch.points',
  );
  assert.deepEqual(
    dataPoints.filter(({ value }) => value > 0).map(({ attributes }) => attributes),
    [
      { sink: 'capture', outcome: 'delivered' },
      { sink: 'capture', outcome: 'dropped', reason: 'invalid' },
    ],
  );
});
