import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { DiagLogLevel, diag } from '@opentelemetry/api';
import { serve } from 'otel-sketch/server';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = join(ROOT, 'dist/cli/main.js');

for (const name of Object.keys(process.env)) {
  if (/^(OTEL_|DATTSS_|DD_|SIGNALFX_|JWT_SECRET_KEY$|PORT$|TLS_|(HTTPS?|NO)_PROXY$)/i.test(name))
    delete process.env[name];
}

let logged = [];
const keep = (...words) => logged.push(words.join(' '));
diag.setLogger({ error: keep, warn: keep, info() {}, debug() {}, verbose() {} }, DiagLogLevel.WARN);

/** The warnings and errors that `diag` gets from now on. */
export function diagnostics() {
  logged = [];
  return logged;
}

export function setEnvironment(t, variables) {
  Object.assign(process.env, variables);
  t.after(() => {
    for (const name of Object.keys(variables)) delete process.env[name];
  });
}

export function scratch(t) {
  const folder = mkdtempSync(join(tmpdir(), 'otel-sketch-'));
  t.after(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

/** Polls until the condition gives something truthy, and returns that. */
export async function until(condition, millis = 30_000) {
  for (const end = performance.now() + millis; performance.now() < end; await sleep(15)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`Still not true after ${millis} ms: ${condition}`);
}

export async function listen(t, server, port = 0, host = '127.0.0.1') {
  await once(server.listen(port, host), 'listening');
  t.after(() => {
    server.close();
    server.closeAllConnections?.();
  });
  return server.address().port;
}

export async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** On a busy machine, the default second may not be enough to deliver at exit. */
export const PATIENT_EXIT = { OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '20000' };

export const ACCEPTED = [200, { code: 'PayloadAccepted', ok: true }];

/** An HTTP server that keeps its requests. `answer` gives `[status, body, headers]`, or nothing to hang. */
export async function backend(t, answer = () => ACCEPTED, { port, host, server = createServer() } = {}) {
  const requests = [];
  server.on('request', async (incoming, response) => {
    const raw = await buffer(incoming).catch(() => undefined);
    if (!raw) return;
    const { method, url, headers, socket } = incoming;
    const body = headers['content-encoding'] === 'gzip' ? gunzipSync(raw) : raw;
    const request = {
      method,
      url,
      headers,
      socket,
      body,
      time: performance.now(),
      json: () => JSON.parse(body),
    };
    const [status, reply = '', replyHeaders] = (await answer(request, requests.push(request) - 1)) ?? [];
    request.status = status;
    if (status)
      response
        .writeHead(status, replyHeaders)
        .end(typeof reply === 'string' || reply.buffer ? reply : JSON.stringify(reply));
  });
  const bound = await listen(t, server, port, host);
  return { requests, server, port: bound, endpoint: `http://127.0.0.1:${bound}` };
}

/** Answers as the original statsum server does: it knows no sketches. */
export const plainStatsum = ({ headers }) =>
  headers['content-type'] === 'application/json'
    ? ACCEPTED
    : [415, { code: 'InvalidContentType', message: 'no' }];

export function clientOf(url, token) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const get = async (route, parameters) => {
    const response = await fetch(`${url}/api/v1/${route}?${new URLSearchParams(parameters)}`, { headers });
    if (!response.ok) throw new Error(`${response.status} ${await response.text()}`);
    return response.json();
  };
  return {
    url,
    get,
    query: async (name, parameters) => (await get('query', { name, ...parameters })).series,
  };
}

/** The contract test sets `urlFor` to run the server's tests on Redis. One `data` folder is one store. */
export const sharedStore = { urlFor: undefined };

/** Our server, in this process. */
export async function receiver(t, options) {
  const log = [];
  const store = await sharedStore.urlFor?.(t, options?.data);
  const server = await serve({
    port: 0,
    log: (entry) => log.push(entry),
    ...options,
    ...(store && { store, data: undefined }),
  });
  t.after(() => server.close());
  return { ...server, ...clientOf(server.url), log };
}

/** Our server, as the command. */
export async function serverProcess(t, given, options) {
  const store = await sharedStore.urlFor?.(t, given[1]);
  const flags = store ? ['--store', store] : given;
  const started = start(
    t,
    [CLI, 'serve', ...(flags.includes('--port') ? [] : ['--port', '0']), ...flags],
    options,
  );
  const [, url] = await started.printed(/listening on (\S+)/);
  return { ...started, ...clientOf(url), kill: () => started.child.kill('SIGKILL') && started.ended };
}

/** A clock that this process and those with `env` share. `set` moves it; it goes on ticking. */
export function sharedClock(t, time) {
  const file = join(scratch(t), 'offset');
  const realNow = Date.now;
  let offset;
  const set = (to) => {
    offset = to - realNow();
    writeFileSync(`${file}.new`, String(offset));
    renameSync(`${file}.new`, file);
  };
  set(time);
  Date.now = () => realNow() + offset;
  t.after(() => (Date.now = realNow));
  const preload = JSON.stringify(join(ROOT, 'test/support/clock.cjs'));
  return { set, env: { TEST_CLOCK: file, NODE_OPTIONS: `--require ${preload}` } };
}

/** Sends a request and reads its answer, whatever its status. A body that is no text or bytes goes as JSON. */
export async function call(url, method, body, headers) {
  const isRaw = body === undefined || typeof body === 'string' || body instanceof Uint8Array;
  const sent = request(url, { method, headers: { 'content-type': 'application/json', ...headers } });
  const [response] = await once(sent.end(isRaw ? body : JSON.stringify(body)), 'response');
  const bytes = await buffer(response);
  return {
    status: response.statusCode,
    headers: response.headers,
    bytes,
    text: String(bytes),
    json: () => JSON.parse(bytes),
  };
}

/** Runs a program, Node by default. `ended` resolves with its exit and its output. */
export function start(t, args, { env, cwd = ROOT, command = process.execPath } = {}) {
  const child = spawn(command, args, { cwd, env: { ...process.env, NODE_TEST_CONTEXT: undefined, ...env } });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) child[stream].on('data', (text) => (output[stream] += text));
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  t.after(() => {
    child.kill('SIGKILL');
    return ended;
  });
  const printed = (pattern, millis) =>
    until(() => {
      const match = pattern.exec(output.stdout + output.stderr);
      if (!match && child.exitCode !== null)
        throw new Error(`It ended early: ${output.stdout}${output.stderr}`);
      return match;
    }, millis);
  return { child, output, ended, printed };
}

export const run = (...parameters) => start(...parameters).ended;

/** The arguments that run this source as an ES module. */
export const script = (source) => ['--input-type=module', '-e', source];
