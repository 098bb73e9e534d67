import assert from 'node:assert/strict';
import { test } from 'node:test';
import { consoleSink, statsumSink } from 'otel-sketch';
import { backend, setEnvironment, until } from '../support/harness.mjs';
import { tcpBackend, udpBackend } from '../support/lines.mjs';
import { total } from '../support/numbers.mjs';
import { captured, instrumented, only, resourceOf } from '../support/sdk.mjs';

async function published(t, options) {
  t.mock.timers.enable({ apis: ['Date'], now: 1_800_000_000_000 });
  const lines = [];
  const sink = consoleSink({ format: 'json', write: (text) => lines.push(...text.split('\n')), ...options });
  const { meter, provider, errors } = instrumented(t, { sinks: [sink] });
  for (const value of [2, 6]) {
    meter.createCounter('counter').add(value);
    meter.createGauge('gauge').record(value);
    meter.createHistogram('histogram').record(value);
  }
  t.mock.timers.tick(4000);
  await provider.forceFlush().catch(() => {});
  const rows = lines
    .map((line) => JSON.parse(line))
    .map(({ name, unit, kind, attributes, start, end, ...figures }) => [name, figures]);
  return { ...Object.fromEntries(rows), errors };
}

const common = { count: 2, sum: 8, min: 2, max: 6, mean: 4 };
for (const [statistics, counter, gauge, histogram] of [
  ['all', { ...common, rate: 2 }, { ...common, last: 6 }, { ...common, rate: 0.5, p00: 2, p100: 6 }],
  ['standard', { value: 8 }, { value: 6 }, { ...common, rate: 0.5, p00: 2, p100: 6 }],
  ['summary', { value: 8 }, { value: 4 }, { value: 8 }],
  ['average', { value: 4 }, { value: 4 }, { value: 4 }],
]) {
  test(`the preset ${statistics}`, async (t) => {
    assert.deepEqual(await published(t, { statistics, quantiles: [0, 1] }), {
      counter,
      gauge,
      histogram,
      errors: [],
    });
  });
}

test("the user's function picks, renames and scales; where it throws, it costs that series alone", async (t) => {
  const statistics = ({ kind, max, sum, quantiles }) =>
    kind === 'gauge'
      ? assert.fail('no gauges')
      : { peak_ms: max * 1000, total: { increment: sum }, nothing: quantiles.p1, nan: NaN };
  const { errors, ...rows } = await published(t, { statistics });
  assert.deepEqual(rows, { counter: { peak_ms: 6000, total: 8 }, histogram: { peak_ms: 6000, total: 8 } });
  assert.match(errors[0], /the statistics function threw for gauge: no gauges/);
});

test('a prefix, a filter and resource attributes apply to any sink', async (t) => {
  for (const filter of [['http.*', 'db.(x)', '!*.size'], ({ name }) => /duration|\(/.test(name)]) {
    const sinkOptions = { prefix: 'shop', filter, resourceAttributes: ['k8s.*'] };
    const { meter, flush } = captured(t, {
      sinkOptions,
      resource: resourceOf({ 'k8s.pod': 'a', 'k8s.node': 'n', other: 1 }),
    });
    for (const name of ['http.duration', 'http.size', 'db.(x)', 'dbx(x', 'jobs'].slice(
      0,
      filter.length === 3 ? 5 : 3,
    )) {
      meter.createCounter(name).add(1, { 'k8s.pod': 'own' });
    }
    const attributes = { 'k8s.node': 'n', 'k8s.pod': 'own' };
    assert.deepEqual(
      (await flush()).map((each) => [each.name, each.attributes]),
      [
        ['shop.http.duration', attributes],
        ['shop.db.(x)', attributes],
      ],
    );
  }
});

test('series merge exactly when attributes are dropped, and other sinks keep them', async (t) => {
  const [merged, whole] = [[], []];
  const sinks = [
    { name: 'merged', dropAttributes: ['user*'], send: ({ aggregates }) => merged.push(...aggregates) },
    { name: 'whole', send: ({ aggregates }) => whole.push(...aggregates) },
  ];
  const { meter, provider } = instrumented(t, { sinks });
  for (let user = 1; user <= 100; user++) {
    meter.createHistogram('by user').record(user, { user, route: '/' });
    meter.createHistogram('together').record(user, { route: '/' });
    meter.createUpDownCounter('open').add(user, { user });
    meter.createGauge('load').record(user, { user });
  }
  await provider.forceFlush();
  const [byUser, together, open, load] = merged;
  assert.deepEqual(
    [byUser.attributes, byUser.sketch.toBytes()],
    [together.attributes, together.sketch.toBytes()],
  );
  assert.deepEqual([open.last, only(load, 'last min max')], [5050, { last: 50.5, min: 1, max: 100 }]);
  assert.deepEqual([whole.length, whole[0].sketch.count], [301, 1]);
});

test('a sink that flushes less often gets what was collected in between, merged', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: 1_800_000_000_000 });
  const [often, seldom] = [[], []];
  const sinks = [
    { name: 'often', send: ({ aggregates }) => often.push(aggregates[0].sum) },
    { name: 'seldom', flushIntervalMillis: 20_000, send: ({ aggregates }) => seldom.push(aggregates[0].sum) },
  ];
  const { meter, provider } = instrumented(t, { sinks, exportIntervalMillis: 5 });
  for (const value of [1, 2, 4, 8, 16]) {
    meter.createCounter('c').add(value);
    await until(() => often.includes(value));
    t.mock.timers.tick(7000);
  }
  await until(() => seldom.length > 0);
  await provider.shutdown();
  assert.deepEqual(seldom, [7, 24]);
});

test('a sink may be an instance of a class, and may wrap a built-in one', async (t) => {
  const { endpoint, requests } = await backend(t);
  class Counting {
    name = 'counting';
    #inner = statsumSink({ endpoint });
    events = [];
    async send(batch, attempt) {
      await this.#inner.send(batch, attempt);
      this.events.push(batch.aggregates.length);
    }
    async close() {
      await new Promise((resolve) => setTimeout(resolve, 20));
      this.events.push('closed');
    }
  }
  const sink = new Counting();
  const { meter, provider } = instrumented(t, { sinks: [sink] });
  meter.createCounter('c').add(1);
  await provider.shutdown();
  assert.deepEqual([sink.events, requests.length], [[1, 'closed'], 1]);
});

test('every sink can be chosen from the environment, and all run side by side', async (t) => {
  const http = await backend(
    t,
    ({ url }) =>
      ({ '/v2/datapoint': [200, '"OK"'], '/v1/metrics': [200] })[url] ?? [
        200,
        { ok: true, code: 'PayloadAccepted' },
      ],
  );
  const [udp, tcp] = [await udpBackend(t), await tcpBackend(t)];
  const endpoints = { statsum: http, dattss: http, signalfx: http, otlp: http, statsd: udp, graphite: tcp };
  setEnvironment(t, {
    OTEL_EXPORTER_SKETCH_SINKS: Object.keys(endpoints).join(),
    ...Object.fromEntries(
      Object.entries(endpoints).map(([name, { endpoint }]) => [
        `OTEL_EXPORTER_SKETCH_${name.toUpperCase()}_ENDPOINT`,
        endpoint,
      ]),
    ),
    ...{
      SIGNALFX_TOKEN: 't',
      OTEL_EXPORTER_SKETCH_STATSD_FLAVOR: 'DogStatsD',
      OTEL_EXPORTER_SKETCH_GRAPHITE_STATISTICS: 'summary',
    },
  });
  const { meter, provider, stats } = instrumented(t, {});
  meter.createHistogram('h').record(2);
  await provider.forceFlush();
  await until(() => udp.lines().length > 0);
  assert.equal(total(Object.values(stats()).map(({ delivered }) => delivered)), 6);
  assert.deepEqual(
    [http.requests.length, udp.lines(), tcp.lines[0].split(' ', 2)],
    [4, ['h:2|d|#service:shop'], ['h', '2']],
  );
});
