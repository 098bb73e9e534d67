// Stock workers with equal resources and no instance id, whose series begin in the same millisecond.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CUMULATIVE_COUNTER, otlpBody } from '../support/bodies.mjs';
import { call, receiver } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';

const CUMULATIVE_UPDOWN = { aggregationTemporality: 2, isMonotonic: false };
const SEEDS = 40;
const from = Date.now() - 60_000;

const metricsOf = ({ resourceMetrics }) => resourceMetrics[0].scopeMetrics[0].metrics;
const sumOf = (series) => series.reduce((sum, { total }) => sum + total, 0);

/** Posts one report, with each series both as a counter and as an up-down counter. */
async function post({ url }, name, end, series) {
  const points = series.map(({ key, start, total }) => ({
    start,
    end,
    asDouble: total,
    attributes: { key },
  }));
  const body = otlpBody(`${name}.count`, 'sum', CUMULATIVE_COUNTER, points, { 'service.name': name });
  metricsOf(body).push(...metricsOf(otlpBody(`${name}.level`, 'sum', CUMULATIVE_UPDOWN, points)));
  const gauges = series.flatMap(({ start, load }) => (load ? { start, end, asDouble: load } : []));
  if (gauges.length > 0) metricsOf(body).push(...metricsOf(otlpBody(`${name}.load`, 'gauge', {}, gauges)));
  await call(`${url}/v1/metrics`, 'POST', body);
}

async function totalAndLevel({ query }, name) {
  return [(await query(`${name}.count`))[0].sum, (await query(`${name}.level`))[0].last];
}

const isJob = ({ key }) => key.startsWith('job');
const one = (key, after) => ({ key, start: from + after, total: 1 });

test('a worker of another kind does not hide twins from each other, wherever it reports', async (t) => {
  const server = await receiver(t);
  for (const place of [0, 1, 2]) {
    const name = `place${place}`;
    const twins = [1, 2].map((boot) => [one('boot', boot), one('job', 100)]);
    const workers = twins.toSpliced(place, 0, [one('other boot', 3), one('other job', 100)]);
    for (const [turn, series] of workers.entries()) await post(server, name, from + 1000 + turn, series);
    assert.deepEqual(await totalAndLevel(server, name), [6, 6], name);
  }
});

test('workers that share a start keep their totals when they turn out to have a series in common', async (t) => {
  const server = await receiver(t);
  const [web, cron] = [[one('request', 100)], [one('job', 100)]];
  await post(server, 'late', from + 41_000, web);
  await post(server, 'late', from + 41_100, cron);
  await post(server, 'late', from + 51_000, [...web, one('error', 45_000)]);
  await post(server, 'late', from + 51_100, [...cron, one('error', 46_000)]);
  assert.deepEqual(await totalAndLevel(server, 'late'), [4, 4]);
});

test('twins are told apart by their oldest series, wherever in a report it stands', async (t) => {
  const server = await receiver(t);
  const jobs = times(8, (job) => one(`job ${job}`, 100 + job));
  for (const boot of [1, 2]) await post(server, 'last', from + 1000 + boot, [...jobs, one('boot', boot)]);
  assert.deepEqual(await totalAndLevel(server, 'last'), [18, 18]);
});

/**
 * Two workers report five times, 10 s apart. `partsOf` gives a worker's report, from its round and from a series
 * that both began together. That one grows by 1,000 a round in the first worker, and by 7 in the second, which are
 * also their gauges. It checks the total and the level, and gives the gauge.
 */
async function afterFiveRounds(t, partsOf) {
  const server = await receiver(t);
  let now;
  t.mock.method(Date, 'now', () => now);
  let sum;
  for (let round = 1; round <= 5; round++) {
    now = from + round * 10_000 + 100;
    sum = 0;
    for (const [worker, rate] of [1000, 7].entries()) {
      const shared = { ...one('shared', 100), total: round * rate, load: rate };
      const parts = partsOf({ worker, round, shared });
      for (const part of parts) await post(server, 'pair', from + round * 10_000 + worker * 50, part);
      sum += sumOf(parts.flat());
    }
  }
  assert.deepEqual(await totalAndLevel(server, 'pair'), [sum, sum]);
  return (await server.query('pair.load'))[0].last;
}

test('twins stay apart when the series that told them apart is no longer their newest', async (t) => {
  const load = await afterFiveRounds(t, ({ worker, round, shared }) => {
    const gained = round > 2 ? [one('job', 25_000)] : [];
    return [[shared, one('a', 101), one('b', 102), one('request', 200 + worker), ...gained]];
  });
  assert.equal(load, 503.5);
});

test('workers that were taken for one come apart when they gain a series with different starts', async (t) => {
  const load = await afterFiveRounds(t, ({ worker, round, shared }) => {
    const own = round > 1 ? [one(`only in ${worker}`, 12_000 + worker)] : [];
    return [[shared, ...own, ...(round > 2 ? [one('request', 25_000 + worker)] : [])]];
  });
  assert.equal(load, 503.5);
});

test('twins are told apart by a series that began with the shared one in only one of them', async (t) => {
  const load = await afterFiveRounds(t, ({ worker, shared }) => [[shared, one('request', 100 + worker * 5)]]);
  assert.equal(load, 503.5);
});

test('the part of a split report that either twin could have sent goes to the one that is due', async (t) => {
  await afterFiveRounds(t, ({ worker, round, shared }) =>
    round === 3 ? [[one('boot', worker)], [shared]] : [[one('boot', worker), shared]],
  );
});

test('a reset of one series is no sign of a twin, even if an earlier report comes after it', async (t) => {
  const server = await receiver(t);
  const steady = { ...one('steady', 100), total: 1000 };
  const [before, after] = [one('reset', 100), one('reset', 25_000)];
  await post(server, 'reset', from + 10_000, [before, steady]);
  await post(server, 'reset', from + 30_000, [after, steady]);
  await post(server, 'reset', from + 20_000, [before, steady]);
  await post(server, 'reset', from + 40_000, [after, steady]);
  assert.equal((await server.query('reset.count'))[0].sum, 1002);
});

/** Each kind of worker has series of its own. Only its first series tells a worker from the others of its kind. */
function drawWorkers(random, hasCollector) {
  const kinds = times(1 + random.below(4), (kind) => times(1 + random.below(3), () => kind));
  return random.shuffled(kinds.flat()).map((kind, index) => ({
    kind,
    // A part of a twin's report could be either's, so theirs stay whole.
    isSplit: hasCollector && kinds[kind].length === 1,
    series: [{ ...one(`boot ${kind}`, index), load: 2 ** index }],
  }));
}

/** Gives the parts of a worker's next report. Each job begins a series in all workers in the same millisecond. */
function drawReport(random, { kind, isSplit, series }, jobStarts, errorStart) {
  for (const each of series) each.total += random.below(2);
  for (const start of jobStarts) series.push(one(`job ${series.filter(isJob).length} of ${kind}`, start));
  if (series.every(({ key }) => key !== 'error') && random.below(4) === 0)
    series.push(one('error', errorStart));
  const shuffled = random.shuffled(series);
  const cut = isSplit ? random.below(series.length) : 0;
  return [shuffled.slice(0, cut), shuffled.slice(cut)].filter((part) => part.length > 0);
}

test('kinds of worker that share starts keep their numbers, in any order and when a Collector splits reports', async (t) => {
  const server = await receiver(t);
  let now;
  t.mock.method(Date, 'now', () => now);
  for (let seed = 1; seed <= SEEDS; seed++) {
    const random = seeded(seed);
    const name = `fleet${seed}`;
    const hasCollector = seed % 2 === 0;
    const workers = drawWorkers(random, hasCollector);
    for (const due of [10_000, 20_000, 30_000, 40_000]) {
      now = from + due + 1000;
      const jobStarts = times(random.below(4), () => due - 500 - random.below(3));
      for (const [turn, worker] of random.shuffled(workers).entries())
        for (const part of drawReport(random, worker, jobStarts, due - 400 + turn))
          await post(server, name, from + due + turn * 50, part);
      const sum = sumOf(workers.flatMap(({ series }) => series));
      const when = `seed ${seed}, after ${due} ms`;
      assert.deepEqual(await totalAndLevel(server, name), [sum, sum], when);
      // The parts of a report cannot be told from workers, so a gauge that moves between them counts as two.
      if (hasCollector) continue;
      const meanLoad = (2 ** workers.length - 1) / workers.length;
      assert.equal((await server.query(`${name}.load`))[0].last, meanLoad, when);
    }
  }
});

test('a total is not counted again while its worker is told from some twins and not yet from others', async (t) => {
  const server = await receiver(t);
  let now;
  t.mock.method(Date, 'now', () => now);
  for (let seed = 1; seed <= 8; seed++) {
    const random = seeded(seed);
    const name = `growing${seed}`;
    const workers = times(4, () => [{ ...one('boot', 1), total: 1 + random.below(1000) }]);
    for (let due = 10_000; due <= 100_000; due += 10_000) {
      now = from + due + 1000;
      for (const [turn, series] of workers.entries()) {
        for (const request of [1, 2]) {
          const key = `route ${random.below(12)}`;
          if (series.every((each) => each.key !== key))
            series.push(one(key, due - 5000 + request * 100 + turn));
        }
        await post(server, name, from + due + turn * 20, series);
      }
      const [counted] = await totalAndLevel(server, name);
      assert.ok(counted <= sumOf(workers.flat()), `seed ${seed}, after ${due} ms`);
    }
    const sum = sumOf(workers.flat());
    assert.deepEqual(await totalAndLevel(server, name), [sum, sum], `seed ${seed}`);
  }
});
