// What each sink and front door delivers when nobody flushes and the process exits at once.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createServer as createTlsServer } from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { decode } from '@msgpack/msgpack';
import { certificate } from '../support/certificates.mjs';
import {
  ACCEPTED,
  backend,
  call,
  freePort,
  receiver,
  run,
  scratch,
  script,
  start,
  until,
} from '../support/harness.mjs';
import { tcpBackend, udpBackend } from '../support/lines.mjs';

/** `body` runs with a `provider` that has our reader, a `counter` named jobs, and all of the package as `ours`. */
const app = (options, body) =>
  script(`
    import * as fs from 'node:fs';
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import * as ours from 'otel-sketch';
    const reader = new ours.SketchMetricReader({ exportIntervalMillis: 3600000, exitTimeoutMillis: 20000, ${options} });
    const provider = new MeterProvider({ readers: [reader] });
    const meter = provider.getMeter('app');
    const counter = meter.createCounter('jobs');
    ${body}`);

const FLUSH_THEN_EXIT = 'counter.add(3); await provider.forceFlush(); counter.add(4); process.exit(7);';
const sumOf = async ({ query }, name = 'jobs') => (await query(name))[0]?.sum;

for (const sink of ['statsumSink', 'dattssSink', 'otlpSink']) {
  test(`${sink} goes on from where it stood`, async (t) => {
    const server = await receiver(t);
    const { code, stderr } = await run(
      t,
      app(`sinks: [ours.${sink}({ endpoint: '${server.url}' })]`, FLUSH_THEN_EXIT),
    );
    assert.deepEqual([code, stderr, await sumOf(server)], [7, '', 7]);
  });
}

test('SignalFx, StatsD, Graphite and the console get the last values side by side', async (t) => {
  const [signalfx, statsd, graphite] = [
    await backend(t, () => [200, '"OK"']),
    await udpBackend(t),
    await tcpBackend(t),
  ];
  const sinks = `sinks: [
    ours.signalfxSink({ endpoint: '${signalfx.endpoint}', token: 'token' }),
    ours.statsdSink({ endpoint: '${statsd.endpoint}' }),
    ours.graphiteSink({ endpoint: '${graphite.endpoint}' }),
    ours.consoleSink({ format: 'json' })]`;
  const { code, stdout, stderr } = await run(t, app(sinks, `counter.add(4); process.exit(7);`));
  assert.deepEqual([code, stderr, JSON.parse(stdout).value], [7, '', 4]);
  assert.equal(signalfx.requests[0].json().counter[0].value, 4);
  assert.deepEqual(await until(() => statsd.lines().length > 0 && statsd.lines()), ['jobs:4|c']);
  assert.match(graphite.lines.join(), /^jobs 4 \d+$/);
});

test('a collection, a merge or a spool write that is half done is finished, whichever turn the exit comes in', async (t) => {
  const server = await receiver(t);
  const options = `sinks: [ours.statsumSink({ endpoint: '${server.url}' })], spoolDir: '${scratch(t)}'`;
  const turns = [0, 1, 2, 4, 8, 16, 32, 64, 200];
  for (const turn of turns) {
    const body = `
      for (let series = 0; series < 1500; series++) counter.add(1, { series });
      provider.forceFlush();
      for (let turn = 0; turn < ${turn}; turn++) await new Promise(setImmediate);
      counter.add(1);
      process.exit();`;
    assert.equal((await run(t, app(options, body))).stderr, '');
  }
  assert.equal(await sumOf(server), turns.length * 1501);
});

test('a request in flight counts once: it is repeated only where its id is recognised', async (t) => {
  for (const [sink, repeats] of [
    [`statsumSink({ endpoint })`, 1],
    [`otlpSink({ endpoint, temporality: 'delta' })`, 0],
  ]) {
    const server = await receiver(t);
    const proxy = await backend(t, async ({ url, method, headers, body }, index) => {
      const { 'content-encoding': _, 'content-length': __, ...kept } = headers;
      const reply = await call(server.url + url, method, body, kept);
      if (index > 0) return [reply.status, reply.bytes, reply.headers];
      started.child.stdin.write('arrived');
    });
    const body = `counter.add(3); provider.forceFlush(); process.stdin.on('data', () => { counter.add(4); process.exit(); });`;
    const started = start(
      t,
      app(`sinks: [ours.${sink.replace('endpoint', `endpoint: '${proxy.endpoint}'`)}]`, body),
    );
    await started.ended;
    assert.deepEqual([await sumOf(server), proxy.requests.length], [7, 2 + repeats]);
  }
});

test('observables are read, and what an exit listener records is sent too', async (t) => {
  const server = await receiver(t);
  const body = `
    meter.createObservableCounter('seen').addCallback((result) => result.observe(5));
    process.on('exit', () => { counter.add(2); process.exit(9); });
    process.exit(7);`;
  const { code } = await run(t, app(`sinks: [ours.statsumSink({ endpoint: '${server.url}' })]`, body));
  assert.deepEqual([code, await sumOf(server), await sumOf(server, 'seen')], [9, 2, 5]);
});

test('TLS and a proxy work at exit too', async (t) => {
  const tls = certificate(t);
  const secure = await backend(t, undefined, { server: createTlsServer(tls) });
  const proxy = await backend(t);
  proxy.server.on('connect', (_, socket) => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    const onward = connect(secure.port, '127.0.0.1');
    for (const end of [socket, onward]) end.on('error', () => {});
    socket.pipe(onward).pipe(socket);
  });
  const sinks = [`https://127.0.0.1:${secure.port}`, 'https://metrics.test', 'http://metrics.test'].map(
    (endpoint) => `ours.statsumSink({ endpoint: '${endpoint}', certificate: '${tls.certPath}' })`,
  );
  const env = { HTTP_PROXY: `me:pw@127.0.0.1:${proxy.port}` };
  const { stderr } = await run(t, app(`sinks: [${sinks}]`, 'counter.add(1); process.exit();'), { env });
  assert.deepEqual(
    [stderr, secure.requests.map(({ headers }) => headers.host).sort()],
    ['', [`127.0.0.1:${secure.port}`, 'metrics.test']],
  );
  assert.deepEqual(
    proxy.requests.map(({ url, headers }) => [url, headers['proxy-authorization']]),
    [['http://metrics.test/v1/project/default', `Basic ${btoa('me:pw')}`]],
  );
});

test('what a backend does not take in time is spooled, and the next start sends it', async (t) => {
  const port = await freePort();
  const options = `sinks: [ours.statsumSink({ endpoint: '${port}' })], spoolDir: '${scratch(t)}'`;
  const { stderr } = await run(t, app(options, 'counter.add(3); process.exit();'));
  assert.match(stderr, /1 undelivered points wait in the spool/);
  const server = await receiver(t, { port });
  await run(t, app(options, 'counter.add(4); process.exit();'));
  assert.equal(await sumOf(server), 7);
});

test("a user's sink takes what it can at once; the rest goes to the spool or is reported", async (t) => {
  const file = join(scratch(t), 'sums');
  const write = `fs.appendFileSync('${file}', aggregates.map(({ sum }) => sum + ' ').join(''))`;
  const slow = `{ name: 'own', async send({ aggregates }) { await new Promise((done) => setTimeout(done, 5)); ${write}; } }`;
  const exitWith = (value) => `counter.add(${value}); process.exit();`;
  for (const [at, prefix] of ['', 'async'].entries()) {
    const sink = `sinks: [{ name: 'own', ${prefix} send({ aggregates }) { ${write}; } }]`;
    assert.equal((await run(t, app(sink, exitWith(at + 1)))).stderr, '');
  }
  assert.match(
    (await run(t, app(`sinks: [${slow}]`, exitWith(99)))).stderr,
    /own: 1 undelivered points are lost/,
  );
  const spooled = `sinks: [${slow}], spoolDir: '${scratch(t)}'`;
  assert.match((await run(t, app(spooled, exitWith(3)))).stderr, /wait in the spool/);
  // A process that runs out of work can wait for it.
  assert.equal((await run(t, app(spooled, 'counter.add(4);'))).stderr, '');
  assert.equal(readFileSync(file, 'utf8'), '1 2 3 4 ');
});

test('nothing is sent if nothing is left, or if the option is 0', async (t) => {
  const { endpoint, requests } = await backend(t);
  const sinks = `sinks: [ours.dattssSink({ endpoint: '${endpoint}' })]`;
  await run(t, app(sinks, 'counter.add(3); await provider.forceFlush(); process.exit();'));
  assert.equal(requests.length, 1);
  const listeners = `console.log(['SIGTERM', 'SIGINT'].map((name) => process.rawListeners(name).length).join());`;
  const off = await run(
    t,
    app(`${sinks}, exitTimeoutMillis: 0`, `counter.add(3); ${listeners} process.exit();`),
  );
  const shutDown = await run(
    t,
    app(`sinks: [ours.consoleSink()]`, `await provider.shutdown(); ${listeners}`),
  );
  assert.deepEqual([requests.length, off.stdout, shutDown.stdout], [1, '0,0\n', '0,0\n']);
});

test('every front door delivers', async (t) => {
  const server = await receiver(t);
  const agent = await backend(t, () => ACCEPTED);
  const source = `
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    import { DataStreams } from 'otel-sketch/datastreams';
    import * as dattss from 'otel-sketch/dattss';
    import { Statsum } from 'otel-sketch/statsum';
    import { createMetrics } from 'otel-sketch/toolkit';
    const reader = new SketchMetricReader();
    new MeterProvider({ readers: [reader] });
    const statsum = new Statsum('default', async () => ({ baseUrl: '${server.url}', token: 'token' }));
    await new Promise((done) => setTimeout(done, 20));
    statsum.count('jobs', 1);
    dattss.process('api').agg('jobs', '2c');
    createMetrics().counter('jobs').add(4);
    createMetrics({ reader }).counter('jobs').add(8);
    createMetrics({ immediate: true }).counter('jobs').add(16);
    createMetrics().addCollector((view) => view.counter('jobs').add(32));
    new DataStreams({ endpoint: '${agent.endpoint}' }).produce({ type: 'kafka', topic: 'orders' });
    throw new Error('crash');`;
  const env = {
    OTEL_EXPORTER_SKETCH_ENDPOINT: server.url,
    DATTSS_SERVER_HOST: server.url,
    OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '20000',
  };
  const { code, stderr } = await run(t, script(source), { env });
  assert.deepEqual([code, /otel-sketch:/.test(stderr), await sumOf(server)], [1, false, 63]);
  assert.equal(decode(agent.requests[0].body).Stats.flatMap(({ Stats }) => Stats).length, 2);
});
