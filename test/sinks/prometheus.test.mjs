// The sink in an application: when it collects, where it listens, and what it leaves alone.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { prometheusSink } from 'otel-sketch';
import { createMetrics } from 'otel-sketch/toolkit';
import { OPEN_METRICS, PROTOBUF, scraped, scraperOf } from '../support/exposition.mjs';
import { call, freePort, listen, ROOT, scratch, start, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const REGISTER = ['--require', join(ROOT, 'dist/register.js')];
const METER = `require(${JSON.stringify(join(ROOT, 'node_modules/@opentelemetry/api'))}).metrics.getMeter('app')`;
const variables = (port) => ({
  OTEL_EXPORTER_SKETCH_SINKS: 'prometheus',
  OTEL_EXPORTER_PROMETHEUS_HOST: '127.0.0.1',
  OTEL_EXPORTER_PROMETHEUS_PORT: String(port),
});

function capturing() {
  const batches = [];
  const sums = () => batches.map(({ aggregates }) => aggregates.map(({ sum }) => sum));
  return { sums, sink: { name: 'capture', send: (batch) => batches.push(batch) } };
}

test('each of many scrapes at once sees what was recorded before it', async (t) => {
  const { meter, values } = await scraped(t);
  const counter = meter.createCounter('jobs');
  const seen = [];
  for (let recorded = 1; recorded <= 12; recorded++) {
    counter.add(1);
    seen.push(
      values('jobs_total').then(([value]) => assert.ok(value >= recorded, `${value} of ${recorded}`)),
    );
    await new Promise(setImmediate);
  }
  await Promise.all(seen);
  assert.deepEqual(await values('jobs_total'), [12]);
});

test('another sink gets nothing for a scrape, and all of it with its next batch', async (t) => {
  const other = capturing();
  const { meter, values, provider } = await scraped(t, {}, { sinks: [other.sink] });
  const counter = meter.createCounter('jobs');
  for (const total of [2, 4, 6]) {
    counter.add(2);
    assert.deepEqual(await values('jobs_total'), [total]);
  }
  assert.deepEqual(other.sums(), []);
  counter.add(1);
  await provider.forceFlush();
  assert.deepEqual(other.sums(), [[7]]);
  assert.deepEqual(await values('jobs_total'), [7]);
});

test('what scrapes have collected goes on at the usual time, also if nothing is recorded after them', async (t) => {
  t.mock.timers.enable({ apis: ['setInterval'] });
  const other = capturing();
  const { meter, values } = await scraped(t, {}, { sinks: [other.sink] });
  const counter = meter.createCounter('jobs');
  for (const [before, after, sent] of [
    [3, 0, [[3]]],
    [4, 1, [[3], [5]]],
  ]) {
    counter.add(before);
    await values('jobs_total');
    if (after) counter.add(after);
    t.mock.timers.tick(3_600_000);
    await until(() => other.sums().length === sent.length);
    assert.deepEqual(other.sums(), sent);
  }
});

test('the toolkit is scraped through a handler in the server of the application', async (t) => {
  const other = capturing();
  const port = await freePort();
  const sink = prometheusSink({ listen: false, host: '127.0.0.1', port });
  const metrics = createMetrics({ sinks: [sink, other.sink], exportIntervalMillis: 3_600_000 });
  t.after(() => metrics.shutdown());
  const { values } = scraperOf(`http://127.0.0.1:${await listen(t, createServer(sink.handler))}/any/path`);
  metrics.counter('jobs').add(3);
  assert.deepEqual(await values('jobs_total'), [3]);
  assert.deepEqual(other.sums(), []);
  await assert.rejects(call(`http://127.0.0.1:${port}/metrics`, 'GET'), /ECONNREFUSED/);
});

test('it gives the format that the scraper rates highest', async (t) => {
  const { get: scrape } = await scraped(t);
  for (const [accept, expected] of [
    [undefined, 'text/plain; version=0.0.4'],
    ['text/html,application/xml;q=0.9,*/*;q=0.8', 'text/plain'],
    ['application/json', 'text/plain'],
    [`${PROTOBUF},${OPEN_METRICS};q=0.8,text/plain;version=0.0.4;q=0.5,*/*;q=0.1`, 'application/vnd.google'],
    [`${PROTOBUF};q=0.3, ${OPEN_METRICS};escaping=allow-utf-8;q=0.5`, 'application/openmetrics-text'],
    [`${PROTOBUF};q=0,${OPEN_METRICS};q=x`, 'text/plain'],
    [PROTOBUF.replace('delimited', 'text'), 'text/plain'],
    ['application/openmetrics-text;version=2.0.0', 'text/plain'],
  ]) {
    const type = (await scrape(accept)).headers['content-type'];
    assert.ok(type.startsWith(expected), `${accept} gave ${type}`);
  }
});

test('it answers only GET and HEAD, on its path, until it is shut down', async (t) => {
  const { url, port, reader } = await scraped(t, { path: '/internal/metrics' });
  assert.equal((await call(`${url}?x=1`, 'GET')).status, 200);
  assert.equal((await call(url, 'POST', {})).status, 405);
  assert.equal((await call(`http://127.0.0.1:${port}/metrics`, 'GET')).status, 404);
  await reader.shutdown();
  await listen(t, createServer(), port);
});

test('a port that is in use is reported once, and taken when it is free', async (t) => {
  const squatter = createServer();
  const port = await listen(t, squatter);
  const { meter, errors } = instrumented(t, { sinks: [prometheusSink({ host: '127.0.0.1', port })] });
  meter.createCounter('jobs').add(1);
  await until(() => errors.length > 0);
  await new Promise((resolve) => squatter.close(resolve));
  const { answers, values } = scraperOf(`http://127.0.0.1:${port}/metrics`);
  await answers();
  assert.deepEqual(await values('jobs_total'), [1]);
  assert.equal(errors.length, 1);
  assert.match(errors[0], /^prometheus: cannot be scraped yet: .*EADDRINUSE.*\(see ports\)/);
});

test('a callback that hangs costs a scrape only its own metric', async (t) => {
  const { meter, url } = await scraped(t, {}, { exportTimeoutMillis: 3_600_000 });
  meter.createObservableGauge('stuck').addCallback(() => new Promise(() => {}));
  meter.createCounter('jobs').add(1);
  const { text } = await call(url, 'GET', undefined, { 'x-prometheus-scrape-timeout-seconds': '3' });
  assert.match(text, /^jobs_total\S* 1$/m);
});

test('scrapers that stop reading and then leave cost the next one nothing', async (t) => {
  const { meter, url, values } = await scraped(t);
  const histogram = meter.createHistogram('wait');
  for (let at = 0; at < 1000; at++) histogram.record(1, { at, padding: 'x'.repeat(1000) });
  const stalled = await Promise.all(times(16, () => once(get(url, { agent: false }), 'response')));
  assert.equal((await call(url, 'GET')).status, 503);
  for (const [response] of stalled) response.destroy();
  await until(async () => (await call(url, 'HEAD')).status === 200);
  assert.equal((await values('wait_count')).length, 1000);
});

test('it writes nothing to the spool', async (t) => {
  const spoolDir = scratch(t);
  const { meter, values } = await scraped(t, {}, { spoolDir });
  meter.createCounter('jobs').add(1);
  assert.deepEqual(await values('jobs_total'), [1]);
  assert.deepEqual(readdirSync(spoolDir), []);
});

test('an invalid option is refused by its name', () => {
  for (const [name, value] of Object.entries({
    port: 70_000,
    ports: 0,
    path: 'metrics',
    histograms: 'summary',
    boundaries: { a: [1, 'x'] },
    maxBuckets: 0,
  }))
    assert.throws(
      () => prometheusSink({ host: '127.0.0.1', [name]: value }),
      new RegExp(`option ${name} must`),
    );
});

test('with variables alone it is scraped, and neither its port nor a connection holds the process', async (t) => {
  const port = await freePort();
  const source = `
    ${METER}.createHistogram('db.wait').record(2);
    let isEnding = false;
    ${METER}.createObservableGauge('open').addCallback(() => isEnding && console.log('collected at the end'));
    process.stdin.resume().on('end', () => (isEnding = true));`;
  const env = { ...variables(port), OTEL_EXPORTER_SKETCH_PROMETHEUS_BOUNDARIES: 'db.*=1 3,other=5' };
  const app = start(t, [...REGISTER, '-e', source], {
    env: { ...env, OTEL_METRIC_EXPORT_INTERVAL: '3600000' },
  });
  const { answers, values } = scraperOf(`http://127.0.0.1:${port}/metrics`);
  await answers();
  assert.deepEqual(await values('db_wait_bucket'), [0, 1, 1]);
  const idle = connect(port, '127.0.0.1').on('error', () => {});
  await once(idle, 'connect');
  app.child.stdin.end();
  assert.deepEqual(await app.ended, { code: 0, signal: null, stdout: '', stderr: '' });
});

/** The first of so many free ports in a row. They lie under the range that the system hands out. */
async function freePorts(count) {
  const isFree = (port) =>
    new Promise((resolve) => {
      const server = createServer().on('error', () => resolve(false));
      server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
    });
  for (let first = 20_000 + (process.pid % 1000) * 10; ; first += count) {
    if ((await Promise.all(times(count, (at) => isFree(first + at)))).every(Boolean)) return first;
  }
}

test('each process of a cluster has a port of its own, which a new worker takes over', async (t) => {
  const port = await freePorts(3);
  const file = join(scratch(t), 'app.cjs');
  writeFileSync(
    file,
    `const cluster = require('node:cluster');
    if (cluster.isWorker) ${METER}.createCounter('jobs').add(Number(process.env.JOBS));
    else {
      const [first] = [1, 10].map((JOBS) => cluster.fork({ JOBS }));
      process.stdin.once('data', () => first.on('exit', () => cluster.fork({ JOBS: 100 })).kill());
    }`,
  );
  const env = { ...variables(port), OTEL_EXPORTER_SKETCH_PROMETHEUS_PORTS: '3' };
  const app = start(t, [...REGISTER, file], { env });
  const scrapers = times(3, (at) => scraperOf(`http://127.0.0.1:${port + at}/metrics`));
  const all = async () =>
    (await Promise.all(scrapers.map(({ values }) => values('jobs_total').catch(() => [])))).flat().sort();
  await until(async () => String(await all()) === '1,10');
  app.child.stdin.write('replace one\n');
  await until(async () => String(await all()) === '10,100');
  assert.equal(app.output.stderr, '');
});
