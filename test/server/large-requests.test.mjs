// SQLite takes a large request in several transactions. It must still count whole or not at all, and once.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import sqlite from 'node-sqlite3-wasm';
import { CUMULATIVE_COUNTER, MINUTE, otlpBody, postStatsum } from '../support/bodies.mjs';
import { call, receiver, scratch } from '../support/harness.mjs';
import { times } from '../support/random.mjs';

const NAMES = 4100;
const LAST = `k${NAMES - 1}`;
const postLarge = (url) =>
  postStatsum(
    url,
    { counters: times(NAMES, (n) => ({ k: `k${n}`, v: 1 })) },
    { 'x-statsum-request-id': 'a' },
  );
const sumsOf = ({ query }) =>
  Promise.all(['k0', 'k2050', LAST].map(async (name) => (await query(name))[0]?.sum));

function inFile(data, sql) {
  const db = new sqlite.Database(join(data, 'otel-sketch.sqlite'));
  db.exec(`PRAGMA locking_mode = EXCLUSIVE; ${sql}`);
  db.close();
}

/** A server whose writes fail at these moments, which leaves the file as a crash would. */
async function failingAt(t, data, ...moments) {
  await (await receiver(t, { data })).close();
  for (const [at, moment] of moments.entries())
    inFile(data, `CREATE TRIGGER broken${at} BEFORE ${moment} BEGIN SELECT raise(ABORT, 'broken'); END`);
  return receiver(t, { data });
}

test('it counts once, also when its retries arrive while it is being written', async (t) => {
  const server = await receiver(t);
  const replies = await Promise.all([...times(3, () => postLarge(server.url)), postStatsum(server.url, {})]);
  assert.deepEqual(
    replies.map(({ status }) => status),
    [200, 200, 200, 200],
  );
  assert.deepEqual(await sumsOf(server), [1, 1, 1]);
});

test('its running totals are not counted again by a small request beside it', async (t) => {
  const { url, query } = await receiver(t);
  const now = Date.now();
  const post = (count, end) => {
    const points = times(count, (id) => ({
      start: now - MINUTE - id,
      end,
      asDouble: 1,
      attributes: { id: String(id) },
    }));
    return call(`${url}/v1/metrics`, 'POST', otlpBody('c', 'sum', CUMULATIVE_COUNTER, points));
  };
  let isStored = false;
  const large = post(2500, now - 10_000).finally(() => (isStored = true));
  // Each may make the large one try again, which it does only so often.
  for (let n = 0; n < 20 && !isStored; n++) assert.equal((await post(1, now - 9000 + n)).status, 200);
  assert.equal((await large).status, 200);
  assert.equal((await query('c'))[0].sum, 2500);
});

test('one that was cut off before it was accepted leaves nothing, and its retry counts', async (t) => {
  const data = scratch(t);
  const first = await failingAt(t, data, 'INSERT ON requests', 'DELETE ON pieces');
  assert.equal((await postLarge(first.url)).status, 503);
  await first.close();
  inFile(data, 'DROP TRIGGER broken0; DROP TRIGGER broken1');

  const second = await receiver(t, { data });
  assert.equal((await postStatsum(second.url, {})).status, 200);
  assert.deepEqual(await sumsOf(second), [undefined, undefined, undefined]);
  assert.equal((await postLarge(second.url)).status, 200);
  assert.deepEqual(await sumsOf(second), [1, 1, 1]);
});

test('one that was cut off after it was accepted is finished by the next start', async (t) => {
  const data = scratch(t);
  const first = await failingAt(t, data, `INSERT ON metrics WHEN new.name = '"k2050"'`);
  assert.equal((await postLarge(first.url)).status, 200);
  assert.deepEqual(await sumsOf(first), [1, undefined, undefined]);
  await first.close();
  inFile(data, 'DROP TRIGGER broken0');

  const second = await receiver(t, { data });
  assert.equal((await postLarge(second.url)).status, 200);
  assert.deepEqual(await sumsOf(second), [1, 1, 1]);
});

test('a staged part that is damaged is set aside, and costs nothing else', async (t) => {
  const data = scratch(t);
  const first = await failingAt(t, data, 'INSERT ON metrics');
  assert.equal((await postLarge(first.url)).status, 200);
  await first.close();
  inFile(
    data,
    "DROP TRIGGER broken0; UPDATE pieces SET bytes = x'c1' WHERE id = (SELECT min(id) FROM pieces)",
  );

  const second = await receiver(t, { data });
  assert.equal((await postStatsum(second.url, {})).status, 200);
  assert.deepEqual(await sumsOf(second), [undefined, 1, 1]);
  assert.ok(second.log.some(({ message }) => /staged request cannot be read/.test(message)));
});
