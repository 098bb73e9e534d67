// Long outages on a clock that the test moves, seen through queries of the real server.
import assert from 'node:assert/strict';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { statsumSink } from 'otel-sketch';
import { faultyProxy } from '../support/faults.mjs';
import { freePort, receiver, run, scratch, script, until } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, instrumented } from '../support/sdk.mjs';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;

/** A stopped clock, so many hours before the last full one. */
function clockAt(t, hoursAgo) {
  const realNow = Date.now;
  const start = (Math.floor(realNow() / HOUR) - hoursAgo) * HOUR;
  const clock = { start, now: start, release: () => (Date.now = realNow) };
  Date.now = () => clock.now;
  t.after(clock.release);
  return clock;
}

/** Records and collects at each step of the clock, while nothing can be delivered. */
async function live({ reader, stats }, clock, { millis, every }, record) {
  const taken = () => total(Object.values(stats()).map(({ pending, merged }) => pending + merged));
  for (const end = clock.now + millis; clock.now < end; ) {
    const before = taken();
    clock.now += every;
    record();
    await reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
    while (taken() === before) await nextTurn();
  }
}

const toPort = (port) => [statsumSink({ endpoint: `127.0.0.1:${port}` })];
const spooledBytes = (folder) =>
  total(
    readdirSync(folder, { recursive: true })
      .filter((name) => name.endsWith('.batch'))
      .map((name) => statSync(join(folder, name)).size),
  );

/** The server's answer for each step from the start of the clock. */
function windows({ query }, name, clock, hours, step) {
  return query(name, { from: clock.start, to: clock.start + hours * HOUR, step });
}

for (const [hours, every, step, count] of [
  [1.5, 5000, '1m', 90],
  [6, 20_000, '5m', 72],
  [24, 2 * MINUTE, '1h', 24],
]) {
  test(`${hours} hours come back in ${count} windows of ${step}, each with its own values and level`, async (t) => {
    const [clock, port] = [clockAt(t, Math.ceil(hours)), await freePort()];
    const setup = instrumented(t, { sinks: toPort(port), exportIntervalMillis: HOUR });
    const [histogram, level] = [setup.meter.createHistogram('wait'), setup.meter.createUpDownCounter('open')];
    let flushes = 0;
    await live(setup, clock, { millis: hours * HOUR, every }, () => {
      histogram.record(++flushes);
      level.add(1);
    });
    await until(() => setup.stats().statsum.pending <= 2 * 120, 120_000);
    clock.release();
    const server = await receiver(t, { port });
    await setup.reader.forceFlush({ timeoutMillis: 60_000 });

    const each = flushes / count;
    assert.deepEqual(
      (await windows(server, 'wait', clock, hours, step)).map(({ count, min, max }) => [count, min, max]),
      times(count, (n) => [each, n * each + 1, (n + 1) * each]),
    );
    assert.deepEqual(
      (await windows(server, 'open', clock, hours, step)).map(({ last }) => last),
      times(count, (n) => (n + 1) * each),
    );
  });
}

test('with restarts in the outage, the spool is thinned as one, and each writer keeps its level and its end', async (t) => {
  const [clock, port, spoolDir] = [clockAt(t, 12), await freePort(), scratch(t)];
  const options = { spoolDir, maxSpoolBytes: 600_000 };
  const { latency } = seeded(1);
  for (const open of [1, 10, 100]) {
    const setup = instrumented(t, { sinks: toPort(port), ...options });
    const histogram = setup.meter.createHistogram('wait');
    setup.meter.createUpDownCounter('open').add(open);
    await setup.reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
    await until(() => setup.stats().statsum.lastError);
    await live(setup, clock, { millis: 4 * HOUR, every: 5 * MINUTE }, () => {
      for (let n = 0; n < 1000; n++) histogram.record(latency(), { id: n % 200 });
    });
    await assert.rejects(setup.reader.shutdown({ timeoutMillis: 60_000 }), /not delivered/);
    assert.equal(setup.stats().statsum.dropped.shutdown, 0);
    await until(() => readdirSync(spoolDir).every((name) => name.includes('.free-')));
    assert.ok(spooledBytes(spoolDir) <= options.maxSpoolBytes);
  }
  clock.release();
  const server = await receiver(t, { port });
  await instrumented(t, { sinks: toPort(port), ...options }).reader.shutdown({ timeoutMillis: 60_000 });

  assert.deepEqual(
    (await windows(server, 'wait', clock, 12, '1h')).map(({ count }) => count),
    times(12, () => 12_000),
  );
  // Each writer ends, and the next one starts, at the very end of its fourth hour.
  assert.deepEqual(
    (await windows(server, 'open', clock, 12, '1h')).map(({ last }) => last),
    [1, 1, 1, 10, 10, 10, 10, 100, 100, 100, 100, 0],
  );
  assert.deepEqual(readdirSync(spoolDir), []);
});

test('a batch that the server has applied without an answer is not merged, and counts once', async (t) => {
  const server = await receiver(t);
  let fault = 'hung applied';
  const proxy = await faultyProxy(server.url, () => fault);
  t.after(proxy.close);
  const setup = instrumented(t, { sinks: [statsumSink({ endpoint: proxy.endpoint, timeoutMillis: 500 })] });
  const clock = clockAt(t, 0);
  const counter = setup.meter.createCounter('jobs');
  await live(setup, clock, { millis: 1, every: 1 }, () => counter.add(1000));
  await until(async () => (await server.query('jobs', { from: '-2h' })).length === 1);
  await live(setup, clock, { millis: 150, every: 1 }, () => counter.add(1));
  await until(() => setup.stats().statsum.merged > 0);
  clock.release();
  fault = 'none';
  await setup.reader.forceFlush({ timeoutMillis: 60_000 });
  assert.equal((await server.query('jobs', { from: '-2h' }))[0].sum, 1150);
});

test('a series that ends in an outage keeps its last value and its end', async (t) => {
  const [clock, port] = [clockAt(t, 6), await freePort()];
  const setup = instrumented(t, { sinks: toPort(port) });
  setup.meter.createObservableUpDownCounter('open').addCallback((result) => {
    result.observe(1, { pool: 'lasting' });
    if (clock.now < clock.start + 12 * MINUTE) result.observe(10, { pool: 'brief' });
  });
  await live(setup, clock, { millis: 6 * HOUR, every: MINUTE }, () => {});
  clock.release();
  const server = await receiver(t, { port });
  await setup.reader.forceFlush({ timeoutMillis: 60_000 });
  assert.deepEqual(
    (await windows(server, 'open', clock, 6, '5m')).map(({ last }) => last),
    times(72, (n) => (n < 2 ? 11 : 1)),
  );
});

test('months of waiting stay within the limit on batches, in order and with exact totals', async (t) => {
  const clock = clockAt(t, 200 * 24);
  const batches = [];
  let isUp = false;
  const send = ({ aggregates }) => (isUp ? batches.push(aggregates[0]) : assert.fail('down'));
  const setup = captured(t, { sinkOptions: { send } });
  const counter = setup.meter.createCounter('jobs');
  await live(setup, clock, { millis: 200 * 24 * HOUR, every: 24 * HOUR }, () => counter.add(1));
  await until(() => setup.stats().capture.pending === 120);
  isUp = true;
  await setup.reader.forceFlush();
  assert.deepEqual(
    batches.map(({ sum }) => sum),
    [1, 81, ...times(118, () => 1)],
  );
});

test('a process that exits in the middle of thinning leaves everything in its spool', async (t) => {
  const [spoolDir, port] = [scratch(t), await freePort()];
  const app = script(`
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    const stoppedAt = Date.now();
    Date.now = () => stoppedAt;
    const reader = new SketchMetricReader({ exportIntervalMillis: 3600000, exitTimeoutMillis: 30000 });
    const counter = new MeterProvider({ readers: [reader] }).getMeter('app').createCounter('jobs');
    const { readdirSync } = await import('node:fs');
    const files = () => readdirSync(${JSON.stringify(spoolDir)}, { recursive: true });
    for (let flush = 1; flush <= 121; flush++) {
      for (let id = 0; id < 200; id++) counter.add(1, { id });
      await reader.forceFlush({ timeoutMillis: 1 }).catch(() => {});
      while (reader.stats().statsum.pending < flush * 200) await new Promise(setImmediate);
    }
    while (!files().some((name) => name.endsWith('121-121.batch'))) await new Promise(setImmediate);
    for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
    counter.add(1);
    process.on('exit', () => console.log(reader.stats().statsum.merged));
    process.exit();`);
  const env = {
    OTEL_EXPORTER_SKETCH_SPOOL_DIR: spoolDir,
    OTEL_EXPORTER_SKETCH_ENDPOINT: `127.0.0.1:${port}`,
  };
  assert.equal((await run(t, app, { env })).stdout, '0\n');
  const { query } = await receiver(t, { port });
  await instrumented(t, { sinks: toPort(port), spoolDir }).reader.shutdown({ timeoutMillis: 60_000 });
  assert.equal((await query('jobs'))[0].sum, 121 * 200 + 1);
});

test('a large batch whose first request keeps failing is resent as it was, and then arrives whole', async (t) => {
  const tries = [];
  const send = ({ aggregates }, { id }) => {
    assert.ok(tries.push([id, aggregates.map(({ sum }) => sum)]) > 2, 'down');
  };
  const { meter, reader } = captured(t, { sinkOptions: { send }, cardinalityLimits: { default: 5000 } });
  for (let id = 0; id < 3500; id++) meter.createHistogram('wait').record(id, { id });
  await reader.forceFlush({ timeoutMillis: 60_000 });
  assert.deepEqual(tries.slice(0, 2), [tries[2], tries[2]]);
  assert.deepEqual(
    tries.slice(2).flatMap(([, sums]) => sums),
    times(3500, (id) => id),
  );
});
