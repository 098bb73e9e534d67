import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { graphiteSink } from 'otel-sketch';
import { freePort, until } from '../support/harness.mjs';
import { recordAwkward, tcpBackend } from '../support/lines.mjs';
import { total } from '../support/numbers.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { ownTempFolder } from './support.mjs';

const NOW = 1_800_000_010;

async function setUp(t, options, backendOptions) {
  ownTempFolder(t);
  t.mock.timers.enable({ apis: ['Date'], now: NOW * 1000 });
  const { endpoint, lines } = await tcpBackend(t, backendOptions);
  const resource = resourceOf({ 'service.name': 'shop', 'host.name': 'web1.eu' });
  return { ...instrumented(t, { sinks: [graphiteSink({ endpoint, ...options })], resource }), lines };
}

for (const [tagged, expected] of [
  [false, 'db.wait.name.a_b.p99'],
  [true, 'db.wait.p99;_name=a.b;host.name=web1.eu;service.name=shop'],
]) {
  test(`${tagged ? 'tagged' : 'flat'} names`, async (t) => {
    const { meter, provider, lines } = await setUp(t, { tagged });
    meter.createHistogram('db.wait').record(0.5, { name: 'a.b' });
    await provider.forceFlush();
    assert.equal(lines.at(-1), `${expected} 0.5 ${NOW}`);
  });

  test(`${tagged ? 'tagged' : 'flat'}: awkward text breaks no line, and no series overwrites another`, async (t) => {
    const { meter, provider, lines } = await setUp(t, { tagged });
    const recorded = recordAwkward(meter);
    await provider.forceFlush();
    for (const line of lines)
      assert.match(line, /^[\w-]{1,100}(\.[\w-]{1,100})*(;[\w.-]+=(?!~)[!-:<-~]+)* \d+ \d+$/);
    const stored = new Map(lines.map((line) => line.split(' ')));
    assert.equal(total([...stored.values()].map(Number)), recorded);
  });
}

test('a second flush in one storage slot carries the first, since it replaces it', async (t) => {
  const { meter, provider, lines } = await setUp(t);
  for (const seconds of [0, 20, 40]) {
    t.mock.timers.tick(seconds * 1000);
    meter.createCounter('c').add(2);
    await provider.forceFlush();
  }
  assert.deepEqual(lines, [`c 2 ${NOW}`, `c 4 ${NOW + 20}`, `c 2 ${NOW + 60}`]);
});

test('it connects again after a refusal and after a reset, and sends the same', async (t) => {
  ownTempFolder(t);
  const port = await freePort();
  const { meter, provider, errors } = instrumented(t, {
    sinks: [graphiteSink({ endpoint: `tcp://127.0.0.1:${port}` })],
  });
  meter.createCounter('c').add(2);
  const flushed = provider.forceFlush();
  await until(() => errors[0]);
  let connections = 0;
  const { lines } = await tcpBackend(t, {
    port,
    intercept: (socket) => connections++ === 0 && socket.once('data', () => socket.resetAndDestroy()),
  });
  await flushed;
  assert.match(lines.join('\n'), /^c 2 \d+$/);
  assert.match(errors.join(), /ECONNREFUSED.*ECONNRESET/);
});

test('while Carbon does not read, no more is sent', async (t) => {
  let [connections, mayRead] = [0, false];
  const intercept = async () => {
    connections++;
    await until(() => mayRead);
  };
  const { meter, provider, lines } = await setUp(t, {}, { intercept });
  for (let id = 0; id < 1500; id++) meter.createCounter('c').add(1, { id });
  const flushed = provider.forceFlush();
  await until(() => connections > 0);
  await sleep(200);
  assert.equal(connections, 1);
  mayRead = true;
  await flushed;
  assert.deepEqual([connections, lines.length], [2, 1500]);
});
