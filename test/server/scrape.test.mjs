import assert from 'node:assert/strict';
import { once } from 'node:events';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { countAt, DELTA_COUNTER, folded, MINUTE, NOON, postOtlp, postStatsum } from '../support/bodies.mjs';
import { call, receiver, scratch, sharedClock, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';

const DELTA = { aggregationTemporality: 1 };
const scrape = async (url) => (await call(`${url}/metrics?q=0.5`, 'GET')).text;
const samples = async (url) => (await scrape(url)).split('\n').filter((line) => line.includes('{project='));

test('a series keeps its name and its value when another appears, also across a restart', async (t) => {
  const data = scratch(t);
  const before = await receiver(t, { data });
  const gauge = (url, name, asDouble, attributes) =>
    postOtlp(url, name, 'gauge', {}, [{ asDouble, attributes }]);
  await postStatsum(before.url, {
    counters: [{ k: 'jobs_done', v: 1_000_000 }],
    measures: [
      { k: 'queue_wait', v: [2] },
      { k: 'size_sum', v: [3] },
    ],
  });
  await gauge(before.url, 'heat', 7, { a_b: 'x' });
  await countAt(before.url, 'sent', Date.now(), 9);
  const first = await samples(before.url);
  assert.ok(first.includes('jobs_done_total{project="default"} 1000000'));

  // Each of these sorts before the one whose name it would have.
  await postStatsum(before.url, { counters: [{ k: 'jobs.done', v: 5 }], measures: [{ k: 'size', v: [4] }] });
  await gauge(before.url, 'queue.wait', 1);
  await gauge(before.url, 'heat', 1, { 'a.b': 'x' });
  await countAt(before.url, 'sent', Date.now(), 1, { empty: '' });
  await before.close();

  const { url } = await receiver(t, { data });
  const second = await samples(url);
  assert.deepEqual(second.filter((line) => first.includes(line)).sort(), first.sort());
  const added = second
    .filter((line) => !first.includes(line))
    .map((line) => line.replace(/distinct="\w+"/, 'distinct'));
  assert.deepEqual(added.sort(), [
    'heat{project="default",a_b="x",distinct} 1',
    'jobs_done_total{project="default",distinct} 5',
    'queue_wait_gauge{project="default"} 1',
    'sent_total{project="default",distinct} 1',
    'size_summary_count{project="default"} 1',
    'size_summary_sum{project="default"} 4',
    'size_summary{project="default",quantile="0.5"} 4',
  ]);
});

test('a series keeps its name when the one that it gave way to falls silent', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url } = await receiver(t);
  await countAt(url, 'a_b', NOON, 100);
  await samples(url);
  await countAt(url, 'a.b', NOON, 1);
  const [junior] = (await samples(url)).filter((line) => line.includes('distinct'));
  clock.set(NOON + 25 * 60 * MINUTE);
  await countAt(url, 'a.b', Date.now(), 1);
  assert.deepEqual(await samples(url), [junior.replace(/1$/, '2')]);
});

test('each family stands together under one header, over all projects', async (t) => {
  const { url } = await receiver(t);
  for (const project of ['one', 'two']) {
    const counters = ['a', 'a.b', 'a_total', 'otel_sketch_server_folds'].map((k) => ({ k, v: 1 }));
    await postStatsum(url, { counters, measures: [{ k: 'a', v: [1] }] }, {}, project);
  }
  const families = (await scrape(url))
    .split('# HELP ')
    .slice(1)
    .map((family) => family.trim().split('\n'));
  const names = families.map(([help]) => /^(\w+) \S/.exec(help)[1]);
  assert.equal(new Set(names).size, names.length);
  for (const [at, [, type, ...lines]] of families.entries()) {
    assert.ok(type.startsWith(`# TYPE ${names[at]} `));
    for (const line of lines) assert.match(line, new RegExp(`^${names[at]}(_sum|_count)?[{ ]`));
  }
  const lengths = ['a_total', 'a', 'otel_sketch_server_folds_total'].map(
    (name) => families[names.indexOf(name)].length - 2,
  );
  assert.deepEqual(lengths, [4, 6, 3]);
});

test('a histogram that came without a sum has no _sum', async (t) => {
  const clock = sharedClock(t, NOON);
  const { url } = await receiver(t);
  await postOtlp(url, 'h', 'histogram', DELTA, [{ count: 3, bucketCounts: [1, 2], explicitBounds: [1] }]);
  const totals = async () => (await samples(url)).filter((line) => line.startsWith('h_'));
  assert.deepEqual(await totals(), ['h_count{project="default"} 3']);
  await folded(url);
  clock.set(NOON + 10 * MINUTE);
  assert.deepEqual(await totals(), ['h_count{project="default"} 3']);
});

test('a long answer waits for its client, and frees its place when the client leaves', async (t) => {
  const { url, query } = await receiver(t);
  // More than the buffers of a connection take.
  const filler = Object.fromEntries(times(12, (key) => [`k${key}`, 'x'.repeat(1000)]));
  for (let part = 0; part < 3; part++) {
    const points = times(500, (id) => ({ asDouble: 1, attributes: { ...filler, id: `${part} ${id}` } }));
    await postOtlp(url, 'c', 'sum', DELTA_COUNTER, points);
  }
  await postStatsum(url, { counters: [{ k: 'small', v: 1 }] });
  const open = async () => (await once(get(`${url}/metrics`, { agent: false }), 'response'))[0];
  const [patient, leaving] = [await open(), await open()];
  assert.equal(patient.headers['transfer-encoding'], 'chunked');
  assert.equal((await query('small'))[0].sum, 1);
  leaving.destroy();
  // Only two large queries run at once, so this one needs the place that was left.
  assert.equal((await scrape(url)).match(/^c_total/gm).length, 1500);
  assert.equal((await text(patient)).match(/^c_total/gm).length, 1500);
  await until(async () =>
    (await Promise.allSettled(times(16, () => query('small')))).every(({ value }) => value),
  );
});
