import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import { Pool } from 'undici';
import { resourceOf } from '../test/support/sdk.mjs';

/** Starts a server on one core, so that its collector and its thread pool get no other. Linux only. */
export async function startPinned(args) {
  const child = spawn('taskset', ['--cpu-list', '0', process.execPath, ...args], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const [url] = /http:\S+/.exec(await once(child.stdout, 'data'));
  const peakBytes = () => 1024 * /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1];
  return { url, peakBytes, stop: () => child.kill('SIGKILL') && once(child, 'exit') };
}

/** `otel-sketch serve` with its data on disk, unless `store` says where. */
export async function startServer(store) {
  const data = mkdtempSync(join(tmpdir(), 'otel-sketch-'));
  const server = await startPinned([
    'dist/cli/main.js',
    'serve',
    '--port',
    '0',
    ...(store ? ['--store', store] : ['--data', data]),
  ]);
  const own = async (name) => {
    const text = await (await fetch(`${server.url}/metrics?project=none`)).text();
    return Number(new RegExp(`^otel_sketch_server_${name} (.*)`, 'm').exec(text)[1]);
  };
  /** Waits for a whole pass of folding that began after now, and gives the CPU time used so far. */
  const settle = async () => {
    const passes = await own('folds_total');
    while ((await own('folds_total')) < passes + 2) await sleep(250);
    return own('cpu_seconds_total');
  };
  const diskBytes = () => readdirSync(data).reduce((sum, file) => sum + statSync(join(data, file)).size, 0);
  const stop = () => server.stop().then(() => rmSync(data, { recursive: true }));
  return { ...server, own, settle, diskBytes, stop };
}

/** Posts `count` requests, each with a new id, over some connections. Gives the seconds that it took. */
export async function post(url, count, requestFor, connections = 64) {
  const pool = new Pool(url, { connections });
  const began = performance.now();
  let next = 0;
  const caller = async () => {
    while (next < count) {
      const { headers, body } = await requestFor(next++);
      const sent = { ...headers, 'x-statsum-request-id': randomUUID() };
      const reply = await pool.request({ method: 'POST', path: '/v1/project/default', headers: sent, body });
      const text = await reply.body.text();
      if (reply.statusCode !== 200) throw new Error(text);
    }
  };
  await Promise.all(Array.from({ length: connections }, caller));
  await pool.close();
  return (performance.now() - began) / 1000;
}

/** The requests that a real exporter on this host makes for each of `flushes`, which record into its meter. */
export async function capture(host, flushes) {
  const requests = [];
  const backend = createServer(async (request, response) => {
    const headers = { 'content-type': request.headers['content-type'], 'content-encoding': 'gzip' };
    requests.push({ headers, body: await buffer(request) });
    response.end('{"code":"PayloadAccepted"}');
  });
  await once(backend.listen(0, '127.0.0.1'), 'listening');
  const reader = new SketchMetricReader({
    sinks: [statsumSink({ endpoint: `127.0.0.1:${backend.address().port}` })],
    exportIntervalMillis: 3_600_000,
  });
  const meter = new MeterProvider({
    readers: [reader],
    resource: resourceOf({ 'service.name': 'shop', 'host.name': host }),
  }).getMeter('bench');
  for (const record of flushes) {
    record(meter);
    await reader.forceFlush();
  }
  await reader.shutdown();
  backend.close();
  return requests;
}
