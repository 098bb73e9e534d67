// Exemplars on their whole way: from `record`, through a sink and the server's windows, to a query or a forward.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dattssSink, statsumSink } from 'otel-sketch';
import { folded, MINUTE, NOON } from '../support/bodies.mjs';
import {
  backend,
  call,
  freePort,
  receiver,
  scratch,
  serverProcess,
  sharedClock,
  until,
} from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

const HOUR = 60 * MINUTE;
const SINKS = {
  statsum: (endpoint) => statsumSink({ endpoint }),
  DaTtSs: (endpoint) => dattssSink({ endpoint }),
};

const withoutTime = ({ time, ...rest }) => rest;
const exemplarsAt = async ({ query }, parameters) =>
  (await query('wait', { exemplars: true, ...parameters }))[0].exemplars;

/** Records seeded requests, each in a span of its own, and gives what their exemplars would be. */
function recordRequests(meter, random, count) {
  const histogram = meter.createHistogram('wait', { unit: 'ms' });
  return times(count, (n) => {
    const [id, value] = [1 + random.below(1e9), random.latency()];
    histogram.record(value, { route: `/${n % 3}` }, inSpan(id));
    return { value, ...idsOf(id) };
  });
}

function assertKept(found, requests) {
  const slowestFirst = requests.toSorted((a, b) => b.value - a.value);
  assert.deepEqual(withoutTime(found[0]), slowestFirst[0]);
  assert.ok(found.length >= 3 && found.length <= 4, `${found.length} are kept`);
  assert.deepEqual(
    found.map(withoutTime),
    slowestFirst.filter(({ spanId }) => found.some((each) => each.spanId === spanId)),
  );
}

/** Sends a request that `backend` has kept to a server. */
async function replay(server, { method, url, body, headers }, changed) {
  const own = Object.entries(headers).filter(([name]) => /^(x-|content-type)/.test(name));
  const { status, text } = await call(server.url + url, method, body, {
    ...Object.fromEntries(own),
    ...changed,
  });
  assert.equal(status, 200, text);
}

for (const [name, sinkTo] of Object.entries(SINKS)) {
  test(`through ${name}, the slowest of a fleet survives a restart and reaches the hourly window`, async (t) => {
    const [clock, data, random] = [sharedClock(t, NOON + MINUTE), scratch(t), seeded(17)];
    let server = await receiver(t, { data });
    const hosts = times(5, (n) => {
      const resource = resourceOf({ 'service.name': 'shop', 'host.name': `web-${n}` });
      return { ...instrumented(t, { sinks: [sinkTo(server.url)], resource }), requests: [] };
    });
    for (const minute of [2, 3, 20, 41]) {
      clock.set(NOON + minute * MINUTE);
      for (const { meter, provider, requests } of hosts) {
        requests.push(...recordRequests(meter, random, 60));
        await provider.forceFlush();
      }
    }
    const range = { from: NOON, to: NOON + HOUR };
    const unfolded = await exemplarsAt(server, range);
    assertKept(
      unfolded,
      hosts.flatMap(({ requests }) => requests),
    );
    assertKept(await exemplarsAt(server, { ...range, where: 'host.name=web-3' }), hosts[3].requests);
    await folded(server.url);
    await server.close();

    // By now only the hourly window is kept.
    clock.set(NOON + 10 * 24 * HOUR);
    server = await receiver(t, { data });
    assert.deepEqual(await exemplarsAt(server, { ...range, step: '1h' }), unfolded);
    assert.deepEqual(
      (await server.get('metrics', { ...range, exemplars: true })).metrics[0].exemplars,
      unfolded,
    );
  });
}

test('they are listed only on request, and the list is empty where there are none', async (t) => {
  const server = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [SINKS.statsum(server.url)] });
  meter.createHistogram('traced').record(1, {}, inSpan(1));
  meter.createHistogram('wait').record(1);
  await provider.forceFlush();
  assert.equal('exemplars' in (await server.query('traced'))[0], false);
  assert.deepEqual(await exemplarsAt(server), []);
});

test('the same are kept in any order of arrival', async (t) => {
  const [{ endpoint, requests }, random] = [await backend(t), seeded(5)];
  const { meter, provider } = instrumented(t, { sinks: [SINKS.statsum(endpoint)] });
  const recorded = [];
  for (let flush = 0; flush < 12; flush++) {
    recorded.push(...recordRequests(meter, random, 100));
    await provider.forceFlush();
  }
  const shuffled = () =>
    requests
      .map((each) => [random.below(1e9), each])
      .sort(([a], [b]) => a - b)
      .map(([, each]) => each);
  const answers = [];
  for (const order of [requests, requests.toReversed(), shuffled(), shuffled()]) {
    const server = await receiver(t);
    for (const request of order) await replay(server, request, { 'x-otel-sketch-sent-at': Date.now() });
    answers.push(await exemplarsAt(server));
  }
  assertKept(answers[0], recorded);
  for (const answer of answers) assert.deepEqual(answer, answers[0]);
});

test('each hour of an outage keeps its slowest, through thinning, the spool and a restart', async (t) => {
  const [clock, port, spoolDir, random] = [sharedClock(t, NOON), await freePort(), scratch(t), seeded(9)];
  const options = { sinks: [SINKS.statsum(`127.0.0.1:${port}`)], spoolDir };
  const { meter, reader, stats } = instrumented(t, options);
  const hours = times(3, () => []);
  for (let minute = 0; minute < 180; minute++) {
    clock.set(NOON + minute * MINUTE + 10_000);
    hours[Math.floor(minute / 60)].push(...recordRequests(meter, random, 15));
    await reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
    await until(() => stats().statsum.pending + stats().statsum.merged === 3 * (minute + 1));
  }
  await until(() => stats().statsum.merged > 0);
  await assert.rejects(reader.shutdown({ timeoutMillis: 60_000 }), /not delivered/);

  const { query } = await receiver(t, { port });
  await instrumented(t, options).reader.shutdown({ timeoutMillis: 60_000 });
  const entries = await query('wait', { from: NOON, step: '1h', exemplars: true });
  assert.equal(entries.length, hours.length);
  for (const [hour, { exemplars, start, end }] of entries.entries()) {
    assertKept(exemplars, hours[hour]);
    assert.ok(exemplars.every(({ time }) => time >= start && time < end));
  }
});

for (const [name, sinkTo] of Object.entries(SINKS)) {
  test(`through ${name}, times are the server's when a sender's clock is wrong`, async (t) => {
    const server = await serverProcess(t, []);
    const realNow = Date.now;
    const clock = sharedClock(t, realNow());
    for (const [id, skew] of [
      [1, -3 * HOUR],
      [2, 5 * 24 * HOUR],
    ]) {
      const began = realNow();
      clock.set(began + skew);
      const { meter, provider } = instrumented(t, { sinks: [sinkTo(server.url)] });
      meter.createHistogram('wait').record(id, {}, inSpan(id));
      // The request is recorded ten minutes before it is sent.
      clock.set(Date.now() + 10 * MINUTE);
      await provider.forceFlush();
      const [{ time, spanId }] = await exemplarsAt(server);
      assert.equal(spanId, idsOf(id).spanId);
      assert.ok(time + 10 * MINUTE >= began - 100 && time + 10 * MINUTE <= realNow(), `${time - began} ms`);
    }
  });
}

test('a forwarded window has the exemplars of all hosts', async (t) => {
  const [clock, random] = [sharedClock(t, NOON + MINUTE), seeded(2)];
  const central = await receiver(t);
  const { url } = await receiver(t, { forward: [SINKS.statsum(central.url)], forwardNames: 'otel' });
  await folded(url);
  const requests = [];
  for (const host of ['a', 'b', 'c']) {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
    const { meter, provider } = instrumented(t, { sinks: [SINKS.statsum(url)], resource });
    requests.push(...recordRequests(meter, random, 100));
    await provider.forceFlush();
  }
  clock.set(NOON + 5 * MINUTE + 20_000);
  await until(async () => (await central.query('wait')).length > 0, 90_000);
  assertKept(await exemplarsAt(central), requests);
});
