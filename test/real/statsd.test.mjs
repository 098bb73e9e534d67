import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { statsdSink } from 'otel-sketch';
import { freePort, scratch, start, until } from '../support/harness.mjs';
import { recordAwkward } from '../support/lines.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';
import { peer } from './peers.mjs';

/** Asks the daemon's management port for its counters or its gauges. */
async function ask(port, command) {
  const socket = connect(port, '127.0.0.1').setEncoding('utf8');
  socket.write(`${command}\n`);
  let text = '';
  while (!text.includes('END\n')) text += await once(socket, 'data');
  socket.destroy();
  return Object.fromEntries(
    Array.from(text.matchAll(/'?([\w.-]+)'?: (-?[\d.e+-]+)/g), ([, name, value]) => [name, Number(value)]),
  );
}

test('the statsd daemon has the right numbers, and no bad line', async (t) => {
  const [port, managementPort] = [await freePort(), await freePort()];
  const config = join(scratch(t), 'config.js');
  const loopback = { address: '127.0.0.1', port, mgmt_address: '127.0.0.1', mgmt_port: managementPort };
  writeFileSync(config, JSON.stringify({ ...loopback, flushInterval: 3_600_000, backends: [] }));
  await start(t, [peer.resolve('statsd/stats.js'), config]).printed(/server is up/);

  const { meter, provider } = instrumented(t, { sinks: [statsdSink({ endpoint: `127.0.0.1:${port}` })] });
  const awkward = recordAwkward(meter);
  const values = times(10_000, seeded(1).latency);
  for (const value of values) meter.createHistogram('wait', { unit: 's' }).record(value);
  for (const level of [-4, -7]) {
    meter.createGauge('debt').record(level);
    for (let id = 0; id < 1500; id++) meter.createCounter('hits').add(1, { id });
    await provider.forceFlush();
  }

  const sumOf = (counters, pattern) =>
    total(Object.entries(counters).flatMap(([name, value]) => (pattern.test(name) ? value : [])));
  await until(async () => sumOf(await ask(managementPort, 'counters'), /^hits/) === 3000);
  const [counters, gauges] = [await ask(managementPort, 'counters'), await ask(managementPort, 'gauges')];
  assert.deepEqual(
    [counters['statsd.bad_lines_seen'], sumOf(counters, /^(?!hits|wait|statsd)/)],
    [0, awkward],
  );
  assert.deepEqual(
    [counters['wait.count'], counters['wait.sum'], gauges['wait.max'], gauges.debt],
    [10_000, total(values), Math.max(...values), -7],
  );
  assertNear(gauges['wait.p99'], exactQuantile(sorted(values), 0.99));
});
