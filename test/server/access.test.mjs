import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { test } from 'node:test';
import { dattssSink, otlpSink, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { postStatsum, statsumBody } from '../support/bodies.mjs';
import { certificate } from '../support/certificates.mjs';
import {
  CLI,
  call,
  clientOf,
  freePort,
  receiver,
  run,
  scratch,
  serverProcess,
  start,
  until,
} from '../support/harness.mjs';
import { instrumented } from '../support/sdk.mjs';

const env = { JWT_SECRET_KEY: 'hush-hush' };
const tokenFor = async (t, ...flags) =>
  (await run(t, [CLI, 'token', '--project', ...flags], { env })).stdout.trim();
const bearer = (token) => ({ authorization: `Bearer ${token}` });

function jwt(claims, { alg = 'HS256', secret = env.JWT_SECRET_KEY } = {}) {
  const signed = [{ alg, typ: 'JWT' }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${signed}.${
    alg === 'none'
      ? ''
      : createHmac(`sha${alg.slice(2)}`, secret)
          .update(signed)
          .digest('base64url')
  }`;
}

test('without a secret it is open on loopback only, and only to a local Host', async (t) => {
  const { url } = await receiver(t);
  assert.match(url, /^http:\/\/127\.0\.0\.1:/);
  const statusFor = async (host) => [
    (await postStatsum(url, statsumBody, { host })).status,
    (await call(`${url}/api/v1/projects`, 'GET', undefined, { host })).status,
  ];
  for (const host of ['localhost:4319', '[::1]:1', '127.0.0.1'])
    assert.deepEqual(await statusFor(host), [200, 200]);
  for (const host of ['example.com', 'localhost.example.com', '127.0.0.1.example.com'])
    assert.deepEqual(await statusFor(host), [403, 403]);
  await assert.rejects(serve({ host: '0.0.0.0', port: 0 }), /to listen on 0.0.0.0, set JWT_SECRET_KEY/);
});

test('a token reaches one project, to write with over every protocol or to read with', async (t) => {
  const { url, log } = await receiver(t, { secret: env.JWT_SECRET_KEY });
  const [write, read] = [await tokenFor(t, 'shop', '--expires', '1h'), await tokenFor(t, 'shop', '--read')];
  const sinks = [
    statsumSink({ endpoint: url, project: 'shop', token: write }),
    statsumSink({ endpoint: url, project: 'other', secret: env.JWT_SECRET_KEY }),
    dattssSink({ endpoint: url, authKey: write }),
    otlpSink({ endpoint: url, headers: bearer(write) }),
  ];
  const { meter, provider } = instrumented(t, { sinks });
  meter.createCounter('c').add(1);
  await provider.forceFlush();

  const reader = clientOf(url, read);
  assert.deepEqual(
    [(await reader.query('c'))[0].sum, (await reader.get('projects')).projects],
    [3, ['shop']],
  );
  for (const path of ['/metrics', '/prometheus'])
    assert.doesNotMatch((await call(url + path, 'GET', undefined, bearer(read))).text, /other/);
  await assert.rejects(reader.query('c', { project: 'other' }), /403 .*for the project shop, not other/);
  await assert.rejects(clientOf(url, write).query('c'), /403 .*not one to read with/);
  for (const [path, status] of [
    ['/metrics', 401],
    ['/prometheus', 401],
    ['/api/v1/processes', 401],
    ['/healthz', 200],
  ]) {
    assert.equal((await call(url + path, 'GET')).status, status);
  }

  const now = Date.now() / 1000;
  for (const [token, expected] of [
    [jwt({ project: 'shop' }), /^200/],
    [read, /^403 AuthorizationFailed/],
    [jwt({ project: 'other' }), /^403 AuthorizationFailed/],
    [jwt({ project: 'shop', exp: now - 1 }), /^401 AuthenticationFailed.*expired/],
    [jwt({ project: 'shop', exp: 'never' }), /^401/],
    [jwt({ project: 'shop' }, { secret: 'guess' }), /^401.*another secret/],
    [jwt({ project: 'shop' }, { alg: 'none' }), /^401.*HS256/],
    [jwt({ project: 'shop' }, { alg: 'HS512' }), /^401.*HS256/],
    ['DUMMY', /^401.*no JWT/],
  ]) {
    const reply = await postStatsum(url, statsumBody, bearer(token), 'shop');
    assert.match(`${reply.status} ${Object.values(reply.json())}`, expected);
  }
  await call(`${url}/agg?auth=${read}`, 'PUT', '{}');
  assert.deepEqual(Object.keys(log.at(-1)), ['time', 'level', 'message', 'route', 'status', 'code']);
  assert.doesNotMatch(JSON.stringify(log), /hush|eyJ/);
});

test("statsum's PORT, TLS_CERTIFICATE and TLS_KEY work, as PEM and in base64", async (t) => {
  const [{ cert, key }, port] = [certificate(t), await freePort()];
  const variables = { ...env, PORT: port, TLS_CERTIFICATE: cert, TLS_KEY: btoa(key) };
  const [, url] = await start(t, [CLI, 'serve'], { env: variables }).printed(/listening on (\S+)/);
  assert.equal(url, `https://127.0.0.1:${port}`);
  const { meter, provider } = instrumented(t, {
    sinks: [statsumSink({ endpoint: url, certificate: cert, secret: env.JWT_SECRET_KEY })],
  });
  meter.createCounter('c').add(1);
  await provider.forceFlush();
  const { code, stderr } = await run(t, [CLI, 'serve'], { env: { ...variables, TLS_KEY: 'not-a-key' } });
  assert.deepEqual(
    [code, stderr],
    [2, 'otel-sketch: TLS_KEY must be PEM, or the path of a readable PEM file\n'],
  );
});

test('at SIGTERM it finishes the request that has begun, and exits with 0', async (t) => {
  const data = scratch(t);
  const { url, child, ended } = await serverProcess(t, ['--data', data]);
  const headers = { 'content-type': 'application/json', expect: '100-continue' };
  const running = request(`${url}/v1/project/default`, { method: 'POST', headers });
  await once(running, 'continue');
  child.kill('SIGTERM');
  await until(() =>
    call(`${url}/healthz`, 'GET').then(
      () => false,
      () => true,
    ),
  );
  const [response] = await once(running.end(JSON.stringify(statsumBody)), 'response');
  assert.deepEqual([response.resume().statusCode, (await ended).code], [200, 0]);
  assert.equal((await (await receiver(t, { data })).query('hits'))[0].sum, 5);
});
