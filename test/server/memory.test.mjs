// No mix of requests within the limits ends a server with a heap of 512 MB.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Sketch } from 'otel-sketch';
import { encodeBatch } from '../../dist/encoding/codec.js';
import { folded, MINUTE, postStatsum, statsumBody } from '../support/bodies.mjs';
import { call, receiver, serverProcess } from '../support/harness.mjs';
import { HEAVY, manyBuckets } from '../support/heavy.mjs';
import { times } from '../support/random.mjs';

const small = (t) => serverProcess(t, [], { env: { NODE_OPTIONS: '--max-old-space-size=512' } });

async function statusOf(url, { method, path, body, headers }) {
  const reply = await call(url + path, method, body, headers);
  if (reply.status === 503) assert.equal(reply.headers['retry-after'], '1');
  return reply.status;
}

test('four bodies of seven million buckets at once are each taken, or asked to come again', async (t) => {
  const { url, query } = await small(t);
  const requests = times(4, (sender) => manyBuckets(sender, 1 + (sender % 2)));
  const statuses = await Promise.all(requests.map((request) => statusOf(url, request)));
  for (const [sender, status] of statuses.entries()) {
    if (status !== 200) assert.deepEqual([status, await statusOf(url, requests[sender])], [503, 200]);
    assert.equal((await query(`wide${sender}`))[0].count, 7e6);
  }
});

test('bodies that swell when they are decoded, many at once, get clean answers and leave room for the next', async (t) => {
  const { url, query } = await small(t);
  const requests = Object.values(HEAVY).map((make) => make());
  for (const wave of [requests, times(100, (n) => requests[n % requests.length])]) {
    const statuses = await Promise.all(wave.map((request) => statusOf(url, request)));
    assert.deepEqual(
      statuses.filter((status) => ![200, 400, 413, 503].includes(status)),
      [],
    );
  }
  assert.equal(await statusOf(url, manyBuckets(0, 1)), 200);
  assert.equal((await postStatsum(url, statsumBody)).status, 200);
  assert.equal((await query('hits'))[0].sum, 5);
});

test('fine sketches that lie far apart take bounded memory when they are merged and folded', async (t) => {
  const { url, query } = await receiver(t);
  const [SERIES, now] = [1500, Date.now()];
  // Each takes one bin, and the two together take 260,000, so all series would take 390 MB.
  const sketches = [1, 1.41].map((value) => {
    const sketch = new Sketch({ relativeAccuracy: 1e-6 });
    sketch.add(value);
    return sketch;
  });
  const pointsOf = (sketch, end) =>
    times(SERIES, (id) => {
      const { count, sum, min, max } = sketch;
      const series = { name: 'fine', unit: '', kind: 'histogram', attributes: { id } };
      return { ...series, start: end - MINUTE, end, count, sum, min, max, sketch };
    });
  const source = { resource: {}, instance: '', host: '', startedAt: 0 };
  const aggregates = sketches.flatMap((sketch) => pointsOf(sketch, now));
  let peak = 0;
  const watch = setInterval(() => (peak = Math.max(peak, process.memoryUsage().arrayBuffers)), 5);
  t.after(() => clearInterval(watch));

  const type = { 'content-type': 'application/vnd.otel-sketch.v2+msgpack' };
  assert.equal((await postStatsum(url, encodeBatch({ source, aggregates }), type)).status, 200);
  await folded(url);
  assert.ok(peak < 300e6, `${peak} bytes`);
  assert.equal((await query('fine'))[0].count, 2 * SERIES);
});
