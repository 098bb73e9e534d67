// /metrics before Prometheus's own checker, and at the size of the default --max-series.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { get } from 'node:http';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { postOtlp, postStatsum, statsumBody } from '../support/bodies.mjs';
import { call, receiver, scratch, serverProcess, start } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

test('promtool finds no fault with /metrics', async (t) => {
  const { url } = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
  meter
    .createHistogram('db.wait', { unit: 's', description: 'Two\nlines, \\ and "quotes"' })
    .record(2, { a: '"\n' });
  meter.createGauge('queue.length', { description: ' ' }).record(3);
  await provider.forceFlush();
  await postStatsum(url, statsumBody);
  const { text } = await call(`${url}/metrics?unknown=1`, 'GET');
  assert.ok(text.includes('# HELP db_wait Two\\nlines, \\\\ and "quotes"\n'));
  const promtool = start(t, ['check', 'metrics'], { command: 'promtool' });
  promtool.child.stdin.end(text);
  const { code, stderr } = await promtool.ended;
  assert.deepEqual([code, stderr], [0, '']);
});

test('190,000 series are scraped twice at once within a heap of 512 MB', { timeout: 900_000 }, async (t) => {
  const env = { NODE_OPTIONS: '--max-old-space-size=512' };
  const { url } = await serverProcess(t, ['--data', scratch(t)], { env });
  for (let part = 0; part < 38; part++) {
    const points = times(5000, (id) => ({
      attributes: { route: `/things/${part}/${id}` },
      ...{ count: 2, sum: 3, scale: 6, positive: { bucketCounts: [1, 1] } },
    }));
    assert.equal(
      (await postOtlp(url, 'h', 'exponentialHistogram', { aggregationTemporality: 1 }, points)).status,
      200,
    );
  }
  const count = async () => {
    const [input] = await once(get(`${url}/metrics`), 'response');
    const counts = [];
    await once(
      createInterface({ input }).on('line', (line) => line.startsWith('h_count') && counts.push(line)),
      'close',
    );
    return [counts.length, new Set(counts.filter((line) => line.endsWith('"} 2'))).size];
  };
  assert.deepEqual(
    await Promise.all([count(), count()]),
    times(2, () => [190_000, 190_000]),
  );
});
