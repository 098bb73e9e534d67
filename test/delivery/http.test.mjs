import assert from 'node:assert/strict';
import dns from 'node:dns';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { dattssSink, statsumSink } from 'otel-sketch';
import { certificate } from '../support/certificates.mjs';
import { ACCEPTED, backend, listen, run, script, setEnvironment, start, until } from '../support/harness.mjs';
import { instrumented, only } from '../support/sdk.mjs';

function sender(t, sink) {
  const setup = instrumented(t, { sinks: [sink] });
  const send = () => {
    setup.meter.createCounter('c').add(1);
    return setup.provider.forceFlush();
  };
  const fail = async () => {
    send().catch(() => {});
    return until(() => setup.errors[0]);
  };
  return { ...setup, send, fail };
}

test('one connection is kept, and losing it while idle costs nothing', async (t) => {
  const { endpoint, requests, server } = await backend(t);
  const { send, errors } = sender(t, dattssSink({ endpoint }));
  await send();
  await send();
  server.closeIdleConnections();
  await sleep(50);
  await send();
  assert.deepEqual([new Set(requests.map(({ socket }) => socket)).size, requests.length, errors], [2, 3, []]);
});

test('after a freeze of minutes, a flush takes a new connection and a new token', async (t) => {
  const { endpoint, requests } = await backend(t);
  const source = `
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    const provider = new MeterProvider({ readers: [new SketchMetricReader({ exportIntervalMillis: 3600000 })] });
    const invoke = () => (provider.getMeter('app').createCounter('c').add(1), provider.forceFlush());
    await invoke();
    console.log('frozen');
    await new Promise((resolve) => process.stdin.once('data', resolve));
    const now = Date.now;
    Date.now = () => now() + 30 * 60000;
    await invoke();
    process.exit();`;
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint, OTEL_EXPORTER_SKETCH_SECRET: 'hush' };
  const { child, printed, ended } = start(t, script(source), { env });
  await printed(/frozen/);
  child.kill('SIGSTOP');
  // As after a NAT forgot the connection: it looks open, and nothing comes back.
  requests[0].socket.pause();
  child.stdin.write('\n');
  child.kill('SIGCONT');
  assert.deepEqual(only(await ended, 'code stderr'), { code: 0, stderr: '' });
  assert.notEqual(requests[1].socket, requests[0].socket);
  assert.notEqual(requests[1].headers.authorization, requests[0].headers.authorization);
});

test('a custom CA and a client certificate work, and their absence is named', async (t) => {
  const [ofServer, ofClient] = [certificate(t), certificate(t)];
  const server = createTlsServer({ ...ofServer, ca: ofClient.cert, requestCert: true });
  const { port, requests } = await backend(t, undefined, { server });
  const endpoint = `https://127.0.0.1:${port}`;
  assert.match(await sender(t, dattssSink({ endpoint })).fail(), /certificate is not trusted/);
  assert.match(
    await sender(t, statsumSink({ endpoint, certificate: ofServer.cert })).fail(),
    /cannot deliver/,
  );
  assert.equal(requests.length, 0);
  setEnvironment(t, {
    OTEL_EXPORTER_SKETCH_CERTIFICATE: ofServer.certPath,
    OTEL_EXPORTER_SKETCH_DATTSS_CLIENT_CERTIFICATE: ofClient.certPath,
    OTEL_EXPORTER_SKETCH_DATTSS_CLIENT_KEY: ofClient.keyPath,
  });
  await sender(t, dattssSink({ endpoint })).send();
  assert.ok(requests[0].socket.authorized);
});

test('proxies carry HTTP and tunnel HTTPS; loopback and NO_PROXY go direct', async (t) => {
  // Every name is this machine, so that a mistake here can reach no other.
  const { lookup } = dns;
  t.mock.method(dns, 'lookup', (_, ...rest) => lookup('127.0.0.1', ...rest));
  const tls = certificate(t);
  const [direct, secure, proxy] = [
    await backend(t),
    await backend(t, undefined, { server: createTlsServer(tls) }),
    await backend(t),
  ];
  const tunnels = [];
  proxy.server.on('connect', ({ url }, socket) => {
    tunnels.push(url);
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    const onward = connect(secure.port, '127.0.0.1');
    for (const end of [socket, onward]) end.on('error', () => {});
    socket.pipe(onward).pipe(socket);
  });
  setEnvironment(t, {
    HTTP_PROXY: `http://me:pw@127.0.0.1:${proxy.port}`,
    https_proxy: `127.0.0.1:${proxy.port}`,
    NO_PROXY: '.direct.test',
  });
  for (const endpoint of [
    'metrics.test:81',
    'https://metrics.test',
    direct.endpoint,
    `a.direct.test:${direct.port}`,
  ]) {
    await sender(t, statsumSink({ endpoint, certificate: tls.cert })).send();
  }
  assert.deepEqual(
    proxy.requests.map(({ url, headers }) => [url, headers['proxy-authorization']]),
    [['http://metrics.test:81/v1/project/default', `Basic ${btoa('me:pw')}`]],
  );
  assert.deepEqual([tunnels, secure.requests.length, direct.requests.length], [['metrics.test:443'], 1, 2]);
});

test('a redirect is not followed, and the data is kept', async (t) => {
  const elsewhere = await backend(t);
  const { endpoint } = await backend(t, ({ url }) => [
    307,
    `Moved to ${url}`,
    { location: elsewhere.endpoint + url },
  ]);
  const { fail, stats } = sender(t, dattssSink({ endpoint, authKey: 'hush/hush' }));
  assert.match(await fail(), /answered 307 \(Moved to \/agg\?auth=\*\*\*\); redirects are not followed/);
  assert.deepEqual([elsewhere.requests, stats().dattss.pending], [[], 1]);
});

test('a reply that never ends is read up to a limit', async (t) => {
  const endless = createServer((_, response) => {
    const more = () => response.write('x'.repeat(10_000), (error) => error || setImmediate(more));
    more();
  });
  const port = await listen(t, endless);
  const error = await sender(
    t,
    statsumSink({ endpoint: `127.0.0.1:${port}`, timeoutMillis: 3_600_000 }),
  ).fail();
  assert.match(error, /answered 200 \(x{200}\); that is not the protocol's reply/);
});

test('a login in the endpoint is sent as basic authentication, and is in no message', async (t) => {
  const { port, requests } = await backend(t, (_, n) => (n === 0 ? [404] : ACCEPTED));
  const { send, errors } = sender(t, dattssSink({ endpoint: `http://me:p%40ss100%@127.0.0.1:${port}` }));
  await send();
  assert.equal(requests[0].headers.authorization, `Basic ${btoa('me:p@ss100%')}`);
  assert.equal(
    errors[0],
    `dattss: http://127.0.0.1:${port}/agg answered 404; check the endpoint's port and path`,
  );
});

test("the stock http and undici instrumentations see the application's requests, and none of ours", async (t) => {
  const { endpoint, requests } = await backend(t);
  const source = `
    const { metrics } = require('@opentelemetry/api');
    const sdk = require('@opentelemetry/sdk-metrics');
    const trace = require('@opentelemetry/sdk-trace-node');
    const spans = new trace.InMemorySpanExporter();
    new trace.NodeTracerProvider({ spanProcessors: [new trace.SimpleSpanProcessor(spans)] }).register();
    const { SketchMetricReader, dattssSink, statsumSink } = require('otel-sketch');
    const points = [];
    const sinks = [dattssSink({ endpoint: '${endpoint}', authKey: 'hush' }), statsumSink({ endpoint: '${endpoint}' }), { name: 'own', send: (batch) => points.push(...batch.aggregates) }];
    const provider = new sdk.MeterProvider({ readers: [new SketchMetricReader({ sinks })] });
    metrics.setGlobalMeterProvider(provider);
    require('@opentelemetry/instrumentation').registerInstrumentations({ instrumentations: [
      new (require('@opentelemetry/instrumentation-http').HttpInstrumentation)(),
      new (require('@opentelemetry/instrumentation-undici').UndiciInstrumentation)(),
    ] });
    (async () => {
      for (let round = 0; round < 3; round++) {
        await (await require('undici').request('${endpoint}/mine')).body.text();
        await provider.forceFlush();
      }
      await provider.shutdown();
      console.log(JSON.stringify({ urls: spans.getFinishedSpans().map((span) => span.attributes['url.path']), points }));
    })();`;
  const { stdout, stderr } = await run(t, ['-e', source]);
  const { urls, points } = JSON.parse(stdout);
  assert.deepEqual(
    [urls, points.map(({ count }) => count), stderr],
    [['/mine', '/mine', '/mine'], [1, 1, 1], ''],
  );
  assert.doesNotMatch(stdout, /hush/);
  assert.deepEqual(
    requests.filter(({ headers }) => headers.traceparent).map(({ url }) => url),
    urls,
  );
  assert.ok(requests.length >= 9);
});
