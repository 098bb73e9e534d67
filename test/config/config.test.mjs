import assert from 'node:assert/strict';
import { networkInterfaces } from 'node:os';
import { test } from 'node:test';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { consoleSink, dattssSink, SketchMetricExporter, SketchMetricReader, statsumSink } from 'otel-sketch';
import { backend, diagnostics, setEnvironment, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { captured, instrumented, only, resourceOf } from '../support/sdk.mjs';

const own = (variables) =>
  Object.fromEntries(
    Object.entries(variables).map(([name, value]) => [`OTEL_EXPORTER_SKETCH_${name}`, value]),
  );

async function sendOne(t, variables, options = {}) {
  setEnvironment(t, variables);
  const warnings = diagnostics();
  const { meter, provider, stats } = instrumented(t, options);
  meter.createCounter('c').add(1);
  await provider.forceFlush();
  return { warnings, sinks: Object.keys(stats()) };
}

const hasIpv6 = Object.values(networkInterfaces()).some((addresses) =>
  addresses.some(({ address }) => address === '::1'),
);

for (const [typed, path, host] of [
  ['  http://127.0.0.1:PORT/  ', '/v1/project/default'],
  ['"HTTP://LOCALHOST:PORT"', '/v1/project/default'],
  ['localhost:PORT', '/v1/project/default'],
  [':PORT', '/v1/project/default'],
  ['127.0.0.1:PORT/stats/eu/', '/stats/eu/v1/project/default'],
  ['127.0.0.1:PORT/v1/project/default', '/v1/project/default'],
  ['[::1]:PORT', '/v1/project/default', '::1'],
]) {
  test(`the endpoint ${typed} works`, { skip: host && !hasIpv6 && 'no IPv6 loopback' }, async (t) => {
    const { port, requests } = await backend(t, undefined, { host });
    const { warnings } = await sendOne(
      t,
      own({ ENDPOINT: typed.replace('PORT', port), SINKS: ' StatSum, ', TOKEN: '' }),
    );
    assert.deepEqual(
      [requests[0].url, requests[0].headers.authorization, warnings],
      [path, 'bearer DUMMY', []],
    );
  });
}

test("DaTtSs's own variables choose and set up its sink", async (t) => {
  const { port, requests } = await backend(t);
  setEnvironment(t, {
    ...{ DATTSS_AUTH_KEY: 'key', DATTSS_PUSH_PERIOD: '0.02', DATTSS_PERCENTILE: '0.2' },
    ...{ DATTSS_SERVER_HTTP_HOST: '127.0.0.1', DATTSS_SERVER_PORT: port, OTEL_SERVICE_NAME: 'from-env' },
  });
  const provider = new MeterProvider({ readers: [new SketchMetricReader()] });
  provider.getMeter('test').createCounter('c').add(1);
  await until(() => requests.length >= 3);
  await provider.shutdown();
  const { nam, prt } = requests[0].json();
  assert.deepEqual([requests[0].url, nam, prt.c[0].pct], ['/agg?auth=key', 'from-env', 0.2]);
});

test("code wins over our variables, which win over a protocol's", async (t) => {
  const { endpoint, requests } = await backend(t);
  const variables = {
    ...own({ DATTSS_ENDPOINT: endpoint, TOKEN: 'ours', PREFIX: 'env' }),
    DATTSS_AUTH_KEY: 'theirs',
    DATTSS_SERVER_PORT: '1',
  };
  await sendOne(t, variables);
  await sendOne(t, {}, { sinks: [dattssSink({ authKey: 'code' })], prefix: 'exporter' });
  await sendOne(t, {}, { sinks: [dattssSink({ prefix: 'sink.' })], prefix: 'exporter' });
  assert.deepEqual(
    requests.map((request) => `${request.url} ${request.json().prt.c[0].nam}`),
    ['/agg?auth=ours env.c', '/agg?auth=code exporter.c', '/agg?auth=ours sink.c'],
  );
});

test('a token in code is not displaced by a secret in the environment', async (t) => {
  const { endpoint, requests } = await backend(t);
  await sendOne(t, own({ SECRET: 'hush' }), { sinks: [statsumSink({ endpoint, token: 'mine' })] });
  assert.equal(requests[0].headers.authorization, 'bearer mine');
});

test('with two sinks, a credential without a sink in its name reaches neither', async (t) => {
  const { endpoint, requests } = await backend(t);
  const { warnings } = await sendOne(
    t,
    own({
      ...{ SINKS: 'statsum dattss', STATSUM_ENDPOINT: endpoint, DATTSS_ENDPOINT: endpoint, TOKEN: 'whose' },
      ...{ STATSUM_PROJECT: 'shop', STATSUM_HEADERS: 'X-Team = a%20b, x-key=k=v' },
    }),
  );
  const [dattss, statsum] = requests.sort((a, b) => a.url.localeCompare(b.url));
  assert.doesNotMatch(JSON.stringify([dattss.url, dattss.headers, statsum.headers, warnings]), /whose/);
  assert.deepEqual(
    [statsum.url, statsum.headers['x-team'], statsum.headers['x-key'], dattss.headers['x-key']],
    ['/v1/project/shop', 'a b', 'k=v', undefined],
  );
  assert.match(warnings.join(), /OTEL_EXPORTER_SKETCH_TOKEN is ignored.*<SINK>_TOKEN/);
});

test('an invalid variable gets a warning that names it, and then the default', async (t) => {
  const variables = {
    ...own({ RELATIVE_ACCURACY: '1%', SPOOLDIR: '/x' }),
    OTEL_METRIC_EXPORT_INTERVAL: '5s',
  };
  setEnvironment(t, variables);
  const warnings = diagnostics();
  const { meter, flush } = captured(t, { exportIntervalMillis: undefined });
  meter.createHistogram('h').record(1);
  assertNear((await flush())[0].sketch.relativeAccuracy, 0.0054, 0.01);
  assert.equal(warnings.length, 3);
  for (const name of Object.keys(variables))
    assert.ok(
      warnings.some((warning) => warning.includes(`${name} `)),
      name,
    );
  assert.match(warnings.join(), /did you mean OTEL_EXPORTER_SKETCH_SPOOL_DIR/);
});

test('an invalid endpoint or a misspelt name turns that sink off, and no other', async (t) => {
  const variables = own({
    SINKS: 'statsum,datts,console',
    STATSUM_ENDPOINT: 'ftp://user:hush@x',
    CONSOLE_FILTER: 'none',
  });
  const { warnings, sinks } = await sendOne(t, variables);
  assert.deepEqual(sinks, ['console']);
  assert.match(warnings[0], /there is no sink datts \(did you mean dattss\?\)/);
  assert.match(warnings[1], /STATSUM_ENDPOINT must be .*the statsum sink is off/);
  assert.doesNotMatch(warnings.join(), /hush/);
});

test('the variables for all sinks and for the resource are read', async (t) => {
  setEnvironment(t, {
    ...own({ QUANTILES: '0.5, p99.9', RELATIVE_ACCURACY: '0.05' }),
    OTEL_RESOURCE_ATTRIBUTES: 'region=eu%2Cwest,team=env,service.name=loses',
    OTEL_SERVICE_NAME: 'wins',
  });
  const lines = [];
  const batches = [];
  const sinks = [
    consoleSink({ format: 'json', write: (line) => lines.push(JSON.parse(line)) }),
    { name: 'own', send: (batch) => batches.push(batch) },
  ];
  const { meter, provider } = instrumented(t, { sinks, resource: resourceOf({ team: 'code' }) });
  meter.createHistogram('h').record(2);
  await provider.forceFlush();
  assert.deepEqual(only(lines[0], 'p50 p99 p999'), { p50: 2, p99: undefined, p999: 2 });
  assertNear(batches[0].aggregates[0].sketch.relativeAccuracy, 0.0433);
  assert.deepEqual(only(batches[0].source.resource, 'region team service.name'), {
    region: 'eu,west',
    team: 'code',
    'service.name': 'wins',
  });
});

test('an invalid option in code throws at construction, and names itself', () => {
  for (const [construct, message] of [
    [
      () => new SketchMetricReader({ relativeAccuracy: 2 }),
      /SketchMetricReader: the option relativeAccuracy must be/,
    ],
    [() => new SketchMetricReader({ exportIntervalMilis: 1 }), /did you mean exportIntervalMillis/],
    [() => new SketchMetricReader({ cardinalityLimits: { histogram: 0 } }), /cardinalityLimits must be/],
    [() => new SketchMetricExporter({ sinks: [{}] }), /sinks must be an array of objects with a name/],
    [
      () => new SketchMetricExporter({ sinks: [{ name: 'x', send() {}, timeoutMillis: -1 }] }),
      /timeoutMillis must be/,
    ],
    [() => statsumSink({ project: 'a/b' }), /project must be/],
    [() => statsumSink({ secret: 'a', token: 'b' }), /only one of secret and token/],
    [() => statsumSink({ headers: { a: 'x\r\nb: y' } }), /headers must be valid/],
    [() => dattssSink({ endpoint: 'http://' }), /endpoint must be/],
    [() => dattssSink({ certificate: '/no/such/file' }), /certificate must be PEM/],
    [() => consoleSink({ quantiles: [99] }), /quantile from 0 to 1/],
  ]) {
    assert.throws(construct, message);
  }
});
