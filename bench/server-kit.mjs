import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import * as current from 'otel-sketch';
import { Pool } from 'undici';
import { encodeBatch } from '../dist/encoding/codec.js';
import { SKETCH_TYPES } from '../dist/sinks/statsum/wire.js';
import { CLI, clientOf, scratch, start } from '../test/support/harness.mjs';
import { total } from '../test/support/numbers.mjs';
import { seeded } from '../test/support/random.mjs';
import { resourceOf } from '../test/support/sdk.mjs';
import { seriesAttributes } from './workload.mjs';

/** What a test's context does for the helpers of test/support. `end` undoes all, last first. */
export function scope() {
  const cleanups = [];
  return {
    after: (cleanup) => cleanups.unshift(cleanup),
    async end() {
      for (const cleanup of cleanups.splice(0)) await cleanup();
    },
  };
}

/** Starts a server on one core, so that its collector and its thread pool get no other. Linux only. */
export async function startPinned(t, args, env) {
  const { child, ended, printed } = start(t, ['--cpu-list', '0', process.execPath, ...args], {
    command: 'taskset',
    env,
  });
  child.stderr.pipe(process.stderr, { end: false });
  const [url] = await printed(/http:\S+/, 120_000);
  const proc = (file) => readFileSync(`/proc/${child.pid}/${file}`, 'utf8');
  const nanosOf = (thread) => Number(proc(`task/${thread}/schedstat`).split(' ')[0]);
  return {
    url,
    printed,
    signal: (name) => child.kill(name),
    peakBytes: () => 1024 * /VmHWM:\s+(\d+)/.exec(proc('status'))[1],
    cpuSeconds: () => total(readdirSync(`/proc/${child.pid}/task`).map(nanosOf)) / 1e9,
    stop: () => child.kill('SIGTERM') && ended,
  };
}

/** `otel-sketch serve`, with its data on disk unless `store` says where. */
export async function startServer(t, { store, data = scratch(t), flags = [], cli = CLI, env } = {}) {
  const place = store ? ['--store', store] : ['--data', data];
  const server = await startPinned(t, [cli, 'serve', '--port', '0', ...place, ...flags], env);
  const own = async (name) => {
    const text = await (await fetch(`${server.url}/metrics?project=none`)).text();
    const start = `otel_sketch_server_${name} `;
    return Number(
      text
        .split('\n')
        .find((line) => line.startsWith(start))
        .slice(start.length),
    );
  };
  /** Waits for a whole pass of folding that began after now, and gives the CPU time used so far. */
  const settle = async () => {
    const passes = await own('folds_total');
    while ((await own('folds_total')) < passes + 2) await sleep(500);
    return server.cpuSeconds();
  };
  const diskBytes = () => total(readdirSync(data).map((file) => statSync(join(data, file)).size));
  return { ...server, ...clientOf(server.url), data, own, settle, diskBytes };
}

/** Posts `count` requests, each with a new id, over some connections. Gives the seconds that it took. */
export async function post(url, count, requestFor, connections = 64) {
  const pool = new Pool(url, { connections });
  const began = performance.now();
  let next = 0;
  const caller = async () => {
    while (next < count) {
      const { path = '/v1/project/default', headers, body } = await requestFor(next++);
      const sent = { ...headers, 'x-statsum-request-id': randomUUID() };
      // A starved server may ask for a request again.
      for (let tries = 1; ; tries++) {
        const reply = await pool.request({ method: 'POST', path, headers: sent, body });
        const text = await reply.body.text();
        if (reply.statusCode === 200) break;
        if (![408, 503].includes(reply.statusCode) || tries === 5)
          throw new Error(`${reply.statusCode} ${text}`);
      }
    }
  };
  await Promise.all(Array.from({ length: connections }, caller));
  await pool.close();
  return (performance.now() - began) / 1000;
}

/** Records `values` into each of `series` series, which are spread over `metrics` metrics. */
export function filling(series, metrics, values) {
  const { latency } = seeded(1);
  return (meter) => {
    for (let one = 0; one < series; one++) {
      const histogram = meter.createHistogram(`m${one % metrics}`, { unit: 's' });
      const attributes = seriesAttributes(Math.floor(one / metrics));
      for (let n = 0; n < values; n++) histogram.record(latency(), attributes);
    }
  };
}

/** Has a real exporter on this host flush once after each of `flushes`, which record into its meter. */
async function runExporter(library, sink, host, flushes) {
  const reader = new library.SketchMetricReader({ sinks: [sink], exportIntervalMillis: 3_600_000 });
  const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
  const meter = new MeterProvider({ readers: [reader], resource }).getMeter('bench');
  for (const record of flushes) {
    record(meter);
    await reader.forceFlush();
  }
  await reader.shutdown();
}

/** The request of each flush. `library` is the build of otel-sketch that makes them. */
export async function capture(host, flushes, library = current) {
  const requests = [];
  const backend = createServer(async (request, response) => {
    const headers = { 'content-type': request.headers['content-type'], 'content-encoding': 'gzip' };
    requests.push({ headers, body: await buffer(request) });
    response.end('{"code":"PayloadAccepted"}');
  });
  await once(backend.listen(0, '127.0.0.1'), 'listening');
  await runExporter(
    library,
    library.statsumSink({ endpoint: `127.0.0.1:${backend.address().port}` }),
    host,
    flushes,
  );
  backend.close();
  // One more may say that the process has ended.
  return requests.slice(0, flushes.length);
}

/** One request from each of so many hosts. */
export async function fleet(hosts, record, library) {
  const requests = [];
  for (let host = 0; host < hosts; host++)
    requests.push(...(await capture(`host${host}`, [record], library)));
  return requests;
}

/** One flush of each of so many hosts, as a batch for `requestAt`. */
export async function batchesOf(hosts, record) {
  const batches = [];
  for (let host = 0; host < hosts; host++) {
    const send = (batch) => {
      batches[host] ??= batch;
    };
    await runExporter(current, { name: 'capture', send }, `host${host}`, [record]);
  }
  return batches;
}

/** The request for a batch, dated to another window. */
export function requestAt({ source, aggregates }, start, end) {
  const body = encodeBatch({ source, aggregates: aggregates.map((each) => ({ ...each, start, end })) });
  return { headers: { 'content-type': SKETCH_TYPES[2] }, body };
}
