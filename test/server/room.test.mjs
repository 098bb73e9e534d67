import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gunzipSync } from 'node:zlib';
import { DELTA_COUNTER, folded, MINUTE, NOON, postOtlp } from '../support/bodies.mjs';
import {
  assertDeletingMakesRoom,
  assertRecovers,
  EVENING,
  fill,
  fillWithOneMetric,
  SHORT_RETENTION,
} from '../support/filling.mjs';
import { CLI, call, clientOf, receiver, scratch, sharedClock, start, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';

const sizeOf = (folder) =>
  readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);

/** A server whose files cannot grow past 1 MB. */
async function limitedServer(t, data, { env }) {
  const command = [process.execPath, CLI, 'serve', '--port', '0', '--data', data];
  const args = ['-c', 'ulimit -f 2000; exec "$0" "$@"', ...command, '--retention', SHORT_RETENTION];
  const started = start(t, args, { command: 'sh', env });
  const [, url] = await started.printed(/listening on (\S+)/);
  return { ...started, ...clientOf(url) };
}

test('a full memory store names the cure, answers queries, and recovers when data expires', async (t) => {
  const clock = sharedClock(t, NOON + MINUTE);
  const server = await receiver(t, { maxMemory: 1, retention: SHORT_RETENTION });
  const taken = await fill(server.url, /memory is full, at 1 MiB: .* --data DIR/);
  assert.equal((await server.query('hits'))[0].sum, taken);
  assert.equal(server.log.filter(({ code }) => code === 'StoreFull').length, 1);
  await assertRecovers(server, clock, taken);
  assert.ok(server.log.some(({ message }) => message === 'the store has room again'));
});

test('deleting a runaway metric makes room in a full store', async (t) => {
  await assertDeletingMakesRoom(await receiver(t, { maxMemory: 2 }));
});

test('a store too full to fold forwards a window whole once there is room, and not a part before', async (t) => {
  const [clock, sums] = [sharedClock(t, NOON + MINUTE), []];
  const send = ({ aggregates }) =>
    sums.push(...aggregates.filter(({ name }) => name === 'hits').map(({ sum }) => sum));
  const { url } = await receiver(t, {
    maxMemory: 2,
    forward: [{ name: 'keeper', send }],
    forwardNames: 'otel',
  });
  await folded(url);
  const taken = await fillWithOneMetric(url);
  clock.set(NOON + 6 * MINUTE);
  await folded(url);
  await until(async () => (await call(`${url}/api/v1/series?name=runaway`, 'DELETE')).status === 200);
  await until(() => sums.length > 0, 90_000);
  assert.deepEqual(sums, [taken]);
});

test('a server starts on a full disk, keeps every 200, and recovers when data expires', async (t) => {
  const [data, clock] = [scratch(t), sharedClock(t, NOON + MINUTE)];
  const first = await limitedServer(t, data, clock);
  const taken = await fill(first.url, /disk of the data folder is full .* --retention/);
  first.child.kill('SIGKILL');
  // Every line is JSON, Node's own warnings too.
  const logged = (await first.ended).stderr.trim().split('\n').map(JSON.parse);
  assert.equal(logged.filter(({ code }) => code === 'StoreFull').length, 1);

  const second = await limitedServer(t, data, clock);
  assert.equal((await second.query('hits'))[0].sum, taken);
  await assertRecovers(second, clock, taken);
});

test('expired data gives its disk space back, also in a file of version 1', async (t) => {
  const clock = sharedClock(t, NOON + 10 * MINUTE);
  const folders = [scratch(t), scratch(t)];
  const fixture = readFileSync(new URL('../fixtures/server-v1.sqlite.gz', import.meta.url));
  writeFileSync(join(folders[1], 'otel-sketch.sqlite'), gunzipSync(fixture));
  // A rewrite that was killed has left these.
  for (const name of ['new', 'new-journal'])
    writeFileSync(join(folders[1], `otel-sketch.sqlite.${name}`), 'x');
  // Few metrics with large rows, which are quick to fold on a busy machine too.
  const points = times(200, (n) => ({ asDouble: 1, attributes: { key: String(n).padEnd(1000, 'x') } }));
  for (const data of folders) {
    const { url } = await receiver(t, { data, retention: SHORT_RETENTION });
    for (const name of ['a', 'b', 'c']) await postOtlp(url, name, 'sum', DELTA_COUNTER, points);
    await folded(url);
    assert.ok(sizeOf(data) > 2.4e6);
  }
  clock.set(EVENING);
  // The log keeps up to 1 MiB.
  await until(() => folders.every((data) => sizeOf(data) < 1.5e6), 120_000);
});
