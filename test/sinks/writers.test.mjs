// Each exporter is a writer of its own, so these stand for processes. slots.test.mjs has real ones.
import assert from 'node:assert/strict';
import { hostname } from 'node:os';
import { test } from 'node:test';
import { graphiteSink, otlpSink, signalfxSink, statsdSink } from 'otel-sketch';
import { countAt, folded, MINUTE, NOON } from '../support/bodies.mjs';
import { diagnostics, receiver, scratch, sharedClock, until } from '../support/harness.mjs';
import { tcpBackend, udpBackend } from '../support/lines.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { counted, otlpBackend, ownTempFolder, signalfxBackend } from './support.mjs';

const NOW = 1_800_000_010_000;
const [FIRST, SECOND] = [0, 1].map((slot) => `${hostname()}:${slot}`);

/** Gives a function that starts a writer. A second passes before each flush and each shutdown. */
function fleet(t, makeSink) {
  ownTempFolder(t);
  t.mock.timers.enable({ apis: ['Date'], now: NOW });
  return ({ resource, ...options } = {}) => {
    const { meter, provider } = instrumented(t, {
      sinks: [makeSink()],
      resource: resourceOf({ 'service.name': 'shop', ...resource }),
      ...options,
    });
    const soon = (step) => () => {
      t.mock.timers.tick(1000);
      return provider[step]();
    };
    return { meter, flush: soon('forceFlush'), stop: soon('shutdown') };
  };
}

const idsAndValues = (points) => points.map(({ id, value }) => [id, value]);

for (const way of ['reader', 'exporter']) {
  test(`OTLP, ${way}: writers have their own ids, a level ends, and a successor takes over the id`, async (t) => {
    const { endpoint, points } = await otlpBackend(t);
    const start = fleet(t, () => otlpSink({ endpoint }));
    const holding = async (level) => {
      const writer = start({ way });
      writer.meter.createUpDownCounter('open').add(level);
      await writer.flush();
      return writer;
    };
    const first = await holding(100);
    await holding(3);
    assert.deepEqual(idsAndValues(points('open')), [
      [FIRST, 100],
      [SECOND, 3],
    ]);
    await first.stop();
    await holding(7);
    const ofFirst = points('open').filter(({ id }) => id === FIRST);
    assert.deepEqual(
      ofFirst.slice(-3).map(({ value }) => value),
      [100, 'ended', 7],
    );
    assert.ok(ofFirst.at(-2).time > ofFirst.at(-3).time);
  });
}

test('OTLP: the id names the host, and one that the resource has is kept by the first that has it', async (t) => {
  const { endpoint, points } = await otlpBackend(t);
  const start = fleet(t, () => otlpSink({ endpoint, resourceAttributes: ['*'] }));
  for (const resource of [
    { 'host.name': 'web1' },
    { 'host.name': 'web2' },
    { 'service.instance.id': 'own' },
    { 'service.instance.id': 'other' },
    { 'service.instance.id': 'own', 'host.name': 'web2' },
  ]) {
    const { meter, flush } = start({ resource });
    meter.createGauge('load').record(1);
    await flush();
  }
  assert.deepEqual(
    points('load').map(({ id }) => id),
    ['web1:0', 'web2:0', 'own', 'other', 'own:1'],
  );
});

test('OTLP: a series that is no longer observed gets a point with no value', async (t) => {
  const { endpoint, points } = await otlpBackend(t);
  const { meter, flush } = fleet(t, () => otlpSink({ endpoint }))();
  const values = [5];
  meter.createObservableGauge('load').addCallback((result) => values.length && result.observe(values.pop()));
  for (let round = 0; round < 3; round++) await flush();
  assert.deepEqual(
    points('load').map(({ value }) => value),
    [5, 'ended'],
  );
});

test('OTLP: a total never starts at its own time, and keeps its start when the clock is set back', async (t) => {
  ownTempFolder(t);
  const { endpoint, points } = await otlpBackend(t);
  t.mock.timers.enable({ apis: ['Date'], now: NOW });
  const { meter, provider } = instrumented(t, { sinks: [otlpSink({ endpoint })] });
  for (const time of [NOW, NOW - 5000, NOW + 5000]) {
    t.mock.timers.setTime(time);
    meter.createCounter('hits').add(1);
    await provider.forceFlush();
  }
  assert.deepEqual(
    points('hits').map(({ value, start, time }) => [value, start, start < time]),
    [1, 2, 3].map((value) => [value, (NOW - 1) * 1e6, true]),
  );
});

for (const huge of [[2 ** 64], [1e308, 1e308]]) {
  test(`running totals count again after ${huge.join(' and ')}`, async (t) => {
    const [otlp, signalfx] = [await otlpBackend(t), await signalfxBackend(t)];
    const { meter, flush } = fleet(t, () => {})({
      sinks: [
        otlpSink({ endpoint: otlp.endpoint }),
        signalfxSink({ endpoint: signalfx.endpoint, token: 't' }),
      ],
    });
    for (const value of [1, ...huge, 5, 6]) {
      meter.createCounter('hits').add(value);
      meter.createHistogram('size').record(value);
      await flush();
    }
    const [swamped, anew, next] = otlp.points('hits').slice(-3);
    assert.deepEqual(
      [swamped.value, anew.value, next.value, anew.start, next.start],
      [huge[0], 5, 11, swamped.time, swamped.time],
    );
    assert.deepEqual(signalfx.seriesOf('size.sum')[0].slice(-3), [0, 5, 11]);
    assert.equal(counted(signalfx.seriesOf('size.count')[0]), huge.length + 3);
  });
}

test('SignalFx: totals and levels are right over a rolling deploy, in two series', async (t) => {
  const { endpoint, seriesOf } = await signalfxBackend(t);
  const start = fleet(t, () => signalfxSink({ endpoint, token: 't' }));
  let old;
  // The third counts more than the first, so its total does not fall by itself.
  for (const requests of [3, 100, 50]) {
    const writer = start();
    for (let n = 0; n < requests; n++) writer.meter.createHistogram('wait').record(1);
    writer.meter.createUpDownCounter('open').add(requests);
    await writer.flush();
    await old?.stop();
    old = writer;
  }
  assert.deepEqual(seriesOf('wait.count').map(counted), [53, 100]);
  assert.deepEqual(
    seriesOf('open').map((values) => values.at(-1)),
    [50, 0],
  );
});

/** Two writers count while the backend is down, and end. One successor then finds both in the spool. */
async function replay(t, makeSink, state) {
  const start = fleet(t, makeSink);
  const options = { spoolDir: scratch(t), exportTimeoutMillis: 1000, rejectUndelivered: false };
  const writers = [];
  for (const amount of [100, 3]) {
    // Folders are replayed in the order in which they were made, which is not that of their data.
    t.mock.timers.tick(1000);
    writers.unshift([start(options), amount]);
  }
  for (const [{ meter, flush }, amount] of writers) {
    meter.createCounter('hits').add(amount);
    await flush();
  }
  for (const [{ stop }] of writers) await stop();
  state.isUp = true;
  start(options);
}

test('OTLP: what is replayed from a spool keeps the id of its writer', async (t) => {
  const state = { isUp: false };
  const { endpoint, points } = await otlpBackend(t, () => state.isUp);
  await replay(t, () => otlpSink({ endpoint }), state);
  await until(() => points('hits').length >= 2);
  assert.deepEqual(Object.fromEntries(idsAndValues(points('hits'))), { [FIRST]: 3, [SECOND]: 100 });
});

test('SignalFx: what is replayed from the spools of two writers is not dropped as out of order', async (t) => {
  const state = { isUp: false };
  const { endpoint, seriesOf } = await signalfxBackend(t, () => state.isUp);
  await replay(t, () => signalfxSink({ endpoint, token: 't' }), state);
  await until(() => seriesOf('hits').flat().length === 2);
  assert.deepEqual(seriesOf('hits'), [[100, 3]]);
});

for (const [flavor, hits, first, second] of [
  ['statsd', 'hits:1|c', 'open:%|g', 'open.otel_sketch_slot.1:%|g'],
  [
    'dogstatsd',
    'hits:1|c|#service:shop',
    'open:%|g|#service:shop',
    'open:%|g|#otel_sketch.slot:1,service:shop',
  ],
]) {
  test(`${flavor}: writers share counters, have their own gauges, and leave zero behind`, async (t) => {
    const { endpoint, lines } = await udpBackend(t);
    const start = fleet(t, () => statsdSink({ endpoint, flavor }));
    const writers = [start(), start()];
    for (const [at, { meter, flush }] of writers.entries()) {
      meter.createCounter('hits').add(1);
      meter.createUpDownCounter('open').add([100, 3][at]);
      await flush();
    }
    await writers[1].stop();
    await until(() => lines().length >= 6);
    assert.deepEqual(lines(), [
      hits,
      first.replace('%', 100),
      hits,
      ...[3, 3, 0].map((value) => second.replace('%', value)),
    ]);
  });
}

/** As Carbon stores lines that are all of one step. */
const stored = (lines) => Object.fromEntries(lines.map((line) => [line.split(' ')[0], +line.split(' ')[1]]));

test('Graphite: writers have their own paths, and a successor adds to the step that it finds', async (t) => {
  const { endpoint, lines } = await tcpBackend(t);
  const start = fleet(t, () => graphiteSink({ endpoint }));
  const counting = async (amount) => {
    const writer = start();
    writer.meter.createCounter('hits').add(amount);
    writer.meter.createUpDownCounter('open').add(amount);
    await writer.flush();
    return writer;
  };
  const [first, second] = [await counting(100), await counting(3)];
  await first.stop();
  await (await counting(20)).stop();
  const last = await counting(7);
  await second.stop();
  assert.deepEqual(stored(lines), {
    hits: 127,
    open: 7,
    'hits.otel_sketch_slot.1': 3,
    'open.otel_sketch_slot.1': 0,
  });
  await last.stop();
  t.mock.timers.tick(MINUTE);
  await counting(1);
  assert.equal(stored(lines).hits, 1);
});

test('Graphite: writers that were given one id have their own paths', async (t) => {
  const { endpoint, lines } = await tcpBackend(t);
  const start = fleet(t, () => graphiteSink({ endpoint, resourceAttributes: ['service.instance.id'] }));
  for (const amount of [100, 3]) {
    const { meter, flush } = start({ resource: { 'service.instance.id': 'pod' } });
    meter.createUpDownCounter('open').add(amount);
    await flush();
  }
  await until(() => Object.keys(stored(lines)).length === 2);
  assert.deepEqual(Object.values(stored(lines)), [100, 3]);
});

test('other services, and sinks with other metrics, all have slot 0', async (t) => {
  const { endpoint, lines } = await tcpBackend(t);
  const start = fleet(t, () => graphiteSink({ endpoint }));
  const writers = [
    start({ sinks: ['a', 'b'].map((name) => graphiteSink({ endpoint, filter: [name] })) }),
    start({ resource: { 'service.name': 'billing' } }),
    start(),
  ];
  for (const [at, names] of ['ab', 'c', 'd'].entries()) {
    for (const name of names) writers[at].meter.createCounter(name).add(1);
    await writers[at].flush();
  }
  assert.deepEqual(stored(lines), { a: 1, b: 1, c: 1, d: 1 });
});

test('series that get one name add up, other kinds stay apart, and each is said once', async (t) => {
  const { endpoint, lines } = await tcpBackend(t);
  const { meter, flush } = fleet(t, () => graphiteSink({ endpoint }))();
  const warnings = diagnostics();
  for (const pool of ['a b', 'a/b']) meter.createUpDownCounter('open').add(3, { pool });
  meter.createCounter('jobs').add(5);
  meter.createGauge('jobs').record(9);
  await flush();
  await flush();
  assert.deepEqual(stored(lines), { 'open.pool.a_b': 6, jobs: 5, 'jobs.gauge': 9 });
  meter.createHistogram('wait').record(1);
  meter.createCounter('wait.count').add(1);
  await flush();
  const ours = warnings.filter((warning) => warning.includes('graphite:'));
  assert.equal(ours.length, 3);
  assert.match(ours.join(), /sent as jobs.gauge.*a b and .*a\/b get one name.*wait.count may be taken for/);
});

test('names without a host get one warning, if other hosts may send them too', async (t) => {
  const { endpoint } = await tcpBackend(t);
  // Still this machine, but not by a name that says so.
  const remote = endpoint.replace('127.0.0.1', '[::ffff:127.0.0.1]');
  const start = fleet(t, () => {});
  for (const [options, expected] of [
    [{ endpoint: remote }, 1],
    [{ endpoint: remote, tagged: true }, 0],
    [{ endpoint: remote, resourceAttributes: ['host.name'] }, 0],
    [{ endpoint }, 0],
  ]) {
    const warnings = diagnostics();
    const { meter, flush } = start({ sinks: [graphiteSink(options)] });
    meter.createGauge('load').record(1);
    await flush();
    await flush();
    assert.equal(warnings.filter((warning) => /do not name this host/.test(warning)).length, expected);
  }
});

test('servers that forward from one store are one writer, whose totals restart properly', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const [otlp, signalfx, data] = [await otlpBackend(t), await signalfxBackend(t), scratch(t)];
  for (const [window, amount] of [3, 100].entries()) {
    const forward = [
      otlpSink({ endpoint: otlp.endpoint }),
      signalfxSink({ endpoint: signalfx.endpoint, token: 't' }),
    ];
    const server = await receiver(t, { data, forward, forwardNames: 'otel' });
    await folded(server.url);
    await countAt(server.url, 'hits', Date.now() - 1000, amount);
    await folded(server.url);
    clock.set(NOON + (5 * window + 6) * MINUTE);
    await until(
      () => otlp.points('hits').length > window && signalfx.seriesOf('hits').flat().length > window,
    );
    await server.close();
  }
  const [first, second] = otlp.points('hits');
  assert.match(first.id, /^[\da-f-]{36}$/);
  assert.deepEqual([first.value, second.value, second.id, second.start], [3, 100, first.id, first.time]);
  assert.deepEqual(signalfx.seriesOf('hits'), [[3, 100]]);
});
