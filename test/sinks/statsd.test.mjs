import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsdSink } from 'otel-sketch';
import { diagnostics, freePort, setEnvironment, until } from '../support/harness.mjs';
import { recordAwkward, udpBackend } from '../support/lines.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

async function sent(t, options, record) {
  const { endpoint, lines, datagrams } = await udpBackend(t);
  const { meter, provider } = instrumented(t, { sinks: [statsdSink({ endpoint, ...options })] });
  const result = record(meter);
  meter.createGauge('end').record(1);
  await provider.forceFlush();
  await until(() => lines().at(-1)?.startsWith('end'));
  assert.ok(datagrams.every(({ length }) => length <= 1432));
  return { lines: lines().slice(0, -1), datagrams, result };
}

test('plain StatsD gets statistics, and a negative gauge is set to zero first', async (t) => {
  const { lines, datagrams } = await sent(t, { quantiles: [0.5] }, (meter) => {
    meter.createCounter('hits').add(5, { 'http.route': '/a.b' });
    meter.createUpDownCounter('debt').add(-4);
    meter.createHistogram('wait').record(0.25);
  });
  assert.equal(datagrams.length, 1);
  assert.deepEqual(
    lines.filter((line) => !line.includes('rate')),
    [
      'hits.http_route._a_b:5|c',
      'debt:0|g',
      'debt:-4|g',
      'wait.count:1|c',
      'wait.sum:0.25|c',
      ...['min', 'max', 'mean', 'p50'].map((name) => `wait.${name}:0.25|g`),
    ],
  );
});

test('DogStatsD gets tags, and a distribution whose weights add up exactly', async (t) => {
  const values = times(100_000, seeded(1).latency);
  const { lines } = await sent(t, { flavor: 'dogstatsd' }, (meter) => {
    meter.createGauge('debt').record(-4, { zone: 'eu:1' });
    for (const value of values) meter.createHistogram('wait').record(value, { route: '/' });
  });
  assert.equal(lines.shift(), 'debt:-4|g|#service:shop,zone:eu:1');
  const received = lines.flatMap((line) => {
    const [, listed, rate = 1] = /^wait:([^|]+)\|d(?:\|@([^|]+))?\|#route:\/,service:shop$/.exec(line);
    assert.ok(Number.isInteger(Math.log2(rate)));
    return listed.split(':').flatMap((value) => times(1 / rate, () => Number(value)));
  });
  const [actual, expected] = [sorted(received), sorted(values)];
  assert.deepEqual(
    [actual.length, actual[0], actual.at(-1)],
    [expected.length, expected[0], expected.at(-1)],
  );
  for (const q of [0.5, 0.99]) assertNear(exactQuantile(actual, q), exactQuantile(expected, q));
});

for (const [flavor, line] of [
  ['statsd', /^[\w.-]+:(\d+)\|c$/],
  ['dogstatsd', /^[a-z][\w.]{0,200}:(\d+)\|c\|#[^\s|,#:]+:[^\s|,#]+(,[^\s|,#:]+:[^\s|,#]+)*$/i],
]) {
  test(`${flavor}: awkward text breaks no line and costs no series`, async (t) => {
    const { lines, result } = await sent(t, { flavor }, recordAwkward);
    for (const each of lines) assert.match(each, line);
    assert.equal(total(lines.map((each) => Number(line.exec(each)[1]))), result);
    assert.equal(lines.filter((each) => /^values.*(_[a-z\d]{8}|東京|大阪)/.test(each)).length, 4);
  });
}

test('while nothing listens, the data is kept', async (t) => {
  const port = await freePort();
  const { meter, provider, errors, stats } = instrumented(t, {
    sinks: [statsdSink({ endpoint: `udp://127.0.0.1:${port}` })],
  });
  meter.createCounter('c').add(3);
  const flushed = provider.forceFlush();
  assert.match(await until(() => errors[0]), /ECONNREFUSED/);
  const { lines } = await udpBackend(t, port);
  await flushed;
  await until(() => lines().length > 0);
  assert.deepEqual([lines(), stats().statsd.uncertain], [['c:3|c'], 0]);
});

test("DogStatsD gets the tags of Datadog's variables, unless a series has its own", async (t) => {
  setEnvironment(t, {
    DD_ENTITY_ID: 'pod-1',
    DD_ENV: 'prod',
    DD_SERVICE: 'shop',
    DD_VERSION: '1.2',
    DD_TAGS: 'env:other team:a|b canary',
  });
  const record = (meter) => meter.createGauge('g').record(1, { version: 'own' });
  assert.deepEqual((await sent(t, { flavor: 'dogstatsd' }, record)).lines, [
    'g:1|g|#version:own,dd.internal.entity_id:pod-1,env:prod,service:shop,team:a_b,canary',
  ]);
  assert.deepEqual((await sent(t, {}, record)).lines, ['g.version.own:1|g']);
});

test('DD_TAGS and attributes that are too long still fit a datagram', async (t) => {
  setEnvironment(t, { DD_ENTITY_ID: 'pod-1', DD_TAGS: times(200, (n) => `key${n}:value`).join() });
  const warnings = diagnostics();
  const attributes = Object.fromEntries(times(90, (n) => [`attribute${n}`, 'value']));
  const { lines } = await sent(t, { flavor: 'dogstatsd' }, (meter) =>
    meter.createGauge('g').record(1, attributes),
  );
  assert.match(lines[0], /dd\.internal\.entity_id:pod-1,key0:value/);
  assert.match(warnings.join(), /DD_TAGS is over 600 bytes/);
});

for (const [name, variablesFor] of Object.entries({
  'its host and port': (port) => ({ DD_AGENT_HOST: '127.0.0.1', DD_DOGSTATSD_PORT: port }),
  'its URL, before those': (port) => ({
    DD_DOGSTATSD_URL: `udp://127.0.0.1:${port}`,
    DD_DOGSTATSD_PORT: 'none',
  }),
  'its port, if the URL is a socket file': (port) => ({
    DD_DOGSTATSD_URL: 'unix:///none',
    DD_DOGSTATSD_PORT: port,
  }),
})) {
  test(`the agent is found by ${name}`, async (t) => {
    const { endpoint, lines } = await udpBackend(t);
    setEnvironment(t, variablesFor(/\d+$/.exec(endpoint)[0]));
    const { meter, provider } = instrumented(t, { sinks: [statsdSink({ flavor: 'dogstatsd' })] });
    meter.createCounter('hits').add(2);
    await provider.forceFlush();
    assert.match(await until(() => lines()[0]), /^hits:2\|c/);
  });
}

test('without packing, each line has one value, and the weights add up', async (t) => {
  const values = times(1000, seeded(5).latency);
  const options = { flavor: 'dogstatsd', packValues: false, histogramType: 'histogram' };
  const { lines } = await sent(t, options, (meter) => {
    for (const value of values) meter.createHistogram('h').record(value);
  });
  const received = lines.flatMap((line) => {
    const [, value, rate = 1] = /^h:([\d.]+)\|h(?:\|@([\d.]+))?\|#/.exec(line);
    return Array(1 / rate).fill(Number(value));
  });
  assert.equal(received.length, values.length);
  assertNear(exactQuantile(sorted(received), 0.9), exactQuantile(sorted(values), 0.9));
});
