import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import sqlite from 'node-sqlite3-wasm';
import { dattssSink, otlpSink, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { assertFixtureOpens, folded, MINUTE, NOON, postStatsum } from '../support/bodies.mjs';
import { CLI, freePort, receiver, run, scratch, serverProcess, sharedClock } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, only } from '../support/sdk.mjs';

const FILE = 'otel-sketch.sqlite';
const fixture = (version) =>
  gunzipSync(readFileSync(new URL(`../fixtures/server-v${version}.sqlite.gz`, import.meta.url)));

test('killed 20 times under load from real exporters, it ends with exact totals', async (t) => {
  const [data, port, random] = [scratch(t), String(await freePort()), seeded(1)];
  const endpoint = `127.0.0.1:${port}`;
  const sinks = [
    statsumSink({ endpoint }),
    dattssSink({ endpoint }),
    otlpSink({ endpoint }),
    statsumSink({ endpoint }),
  ];
  const apps = sinks.map((sink) =>
    instrumented(t, { sinks: [sink], exportIntervalMillis: 15, exportTimeoutMillis: 120_000 }),
  );
  const expected = { count: 0, sum: 0 };
  const load = setInterval(() => {
    for (const { meter } of apps) {
      for (const value of times(10, () => random.below(1000))) {
        meter.createHistogram('h').record(value, { series: value % 20 });
        expected.count++;
        expected.sum += value;
      }
    }
  }, 2);
  t.after(() => clearInterval(load));

  let server;
  for (let kills = 0; kills <= 20; kills++) {
    server = await serverProcess(t, ['--data', data, '--port', port]);
    // A flush cuts the backoff short, so that each life of the server is under load.
    for (const { reader } of apps) reader.forceFlush({ timeoutMillis: 100 }).catch(() => {});
    // Some lives reach the first fold, after a second.
    await sleep(kills % 4 === 0 ? 1000 + random.below(150) : 50 + random.below(300));
    if (kills < 20) await server.kill();
  }
  clearInterval(load);
  assert.ok(
    apps.every(({ errors }) => /ECONNRESET|EPIPE|closed/.test(errors)),
    'each had a request cut off',
  );
  await Promise.all(apps.map(({ provider }) => provider.shutdown()));
  assert.deepEqual(only((await server.query('h'))[0], 'count sum'), expected);
});

test('a second server on the folder is refused, and leaves the first one working', async (t) => {
  const data = scratch(t);
  const first = await serverProcess(t, ['--data', data]);
  const { code, stderr } = await run(t, [CLI, 'serve', '--port', '0', '--data', data]);
  assert.deepEqual([code, (await postStatsum(first.url, {})).status], [1, 200]);
  assert.match(stderr, new RegExp(`another server \\(pid ${first.child.pid}\\) is using`));
  await first.kill();
  await (await serve({ port: 0, data })).close();
  assert.deepEqual(readdirSync(data), [FILE]);
});

test('a metric whose rows cannot be written holds up neither requests nor other metrics', async (t) => {
  const data = scratch(t);
  const inFile = (sql) => {
    const db = new sqlite.Database(join(data, FILE));
    db.exec('PRAGMA locking_mode = EXCLUSIVE');
    const rows = db.all(sql);
    db.close();
    return rows;
  };
  await (await receiver(t, { data })).close();
  inFile(`CREATE TRIGGER broken BEFORE INSERT ON windows WHEN new.resolution = 0
    AND new.metric = (SELECT id FROM metrics WHERE name = '"c0"') BEGIN SELECT raise(ABORT, 'broken'); END`);
  const { url, log, query, close } = await receiver(t, { data });
  // With more metrics than shards, some share a commit with the broken one.
  const body = { counters: times(64, (n) => ({ k: `c${n}`, v: 1 })) };
  assert.equal((await postStatsum(url, body)).status, 200);
  await folded(url);
  assert.match(log[0].message, /upkeep failed.*broken/);
  assert.equal((await query('c0'))[0].sum, 1);
  await close();
  const unfolded = inFile('SELECT name FROM pieces JOIN metrics ON metrics.id = metric');
  assert.deepEqual(unfolded, [{ name: '"c0"' }]);
});

// The fixtures were written by node-sqlite3-wasm. On Node 22 and 24, this reads them with node:sqlite.
for (const version of [1, 2]) {
  test(`a store of version ${version} opens whole: windows, pieces, processes, request ids and totals`, async (t) => {
    sharedClock(t, NOON + 10 * MINUTE);
    const data = scratch(t);
    writeFileSync(join(data, FILE), fixture(version));
    await assertFixtureOpens(await receiver(t, { data }), version);
  });
}

test('a store of a later version, or a file that is none, is refused and left as it is', async (t) => {
  const later = fixture(2);
  later.writeUInt32BE(99, 60);
  for (const [bytes, message] of [
    [later, /schema is version 99, and this release reads 2/],
    [Buffer.alloc(9000, 'text'), /cannot open .*not a database/],
  ]) {
    const data = scratch(t);
    writeFileSync(join(data, FILE), bytes);
    await assert.rejects(serve({ port: 0, data }), message);
    assert.deepEqual(readFileSync(join(data, FILE)), bytes);
  }
});
