// Request bodies, written as each protocol documents them.
import assert from 'node:assert/strict';
import { call, until } from './harness.mjs';
import { only } from './sdk.mjs';

/** 12:00 UTC, on the hour. */
export const NOON = Date.UTC(2030, 0, 15, 12);
export const MINUTE = 60_000;

export const statsumBody = { counters: [{ k: 'hits', v: 5 }], measures: [{ k: 'wait', v: [3, 4, 65] }] };

export const partial = {
  typ: 'ms',
  pct: 0.1,
  sum: 930,
  cnt: 6,
  min: 12,
  max: 410,
  fst: 80,
  lst: 12,
  bot: 35,
  top: 410,
  emp: false,
};
export const dattssBody = {
  nam: 'api',
  upt: 312.4,
  prt: { c: [], g: [], ms: [{ ...partial, nam: 'db.query' }] },
};

const pairs = (attributes) =>
  Object.entries(attributes).map(([key, value]) => ({ key, value: { stringValue: value } }));

/** OTLP JSON with one metric. Each point has `start` and `end` in milliseconds, and `attributes` as an object. */
export function otlpBody(name, field, data, points, resource = {}) {
  const dataPoints = points.map(
    ({ start = Date.now() - MINUTE, end = Date.now(), attributes = {}, ...values }) => {
      return {
        startTimeUnixNano: `${start}000000`,
        timeUnixNano: `${end}000000`,
        attributes: pairs(attributes),
        ...values,
      };
    },
  );
  const scopeMetrics = [{ scope: { name: 'test' }, metrics: [{ name, [field]: { ...data, dataPoints } }] }];
  return { resourceMetrics: [{ resource: { attributes: pairs(resource) }, scopeMetrics }] };
}

export const DELTA_COUNTER = { aggregationTemporality: 1, isMonotonic: true };
export const CUMULATIVE_COUNTER = { aggregationTemporality: 2, isMonotonic: true };

export const postStatsum = (url, body, headers, project = 'default') =>
  call(`${url}/v1/project/${project}`, 'POST', body, headers);
export const postOtlp = (url, ...parts) => call(`${url}/v1/metrics`, 'POST', otlpBody(...parts));

/** Adds to a counter at a time of the sender's choosing. */
export const countAt = (url, name, end, asDouble, attributes) =>
  postOtlp(url, name, 'sum', DELTA_COUNTER, [{ start: end - 1000, end, asDouble, attributes }]);

/** Waits until all that was accepted is in its windows. */
export async function folded(url) {
  const passes = async () =>
    Number(/folds_total (\d+)/.exec((await call(`${url}/metrics?project=none`, 'GET')).text)[1]);
  const before = await passes();
  // On a busy machine the server pauses for up to 30 s between two passes.
  await until(async () => (await passes()) >= before + 2, 90_000);
}

/** Each store's fixture has `statsumBody` twice, once folded and with the id `seen`, and an OTLP total of 7. */
export async function assertFixtureOpens({ url, query, get }, version = 1) {
  await postStatsum(url, { counters: [{ k: 'hits', v: 1000 }] }, { 'x-statsum-request-id': 'seen' });
  const start = version === 1 ? 1 : NOON + 30_000;
  await postOtlp(url, 'total', 'sum', CUMULATIVE_COUNTER, [{ start, asDouble: 12 }], {
    'service.name': 'shop',
  });
  assert.deepEqual(only((await query('wait'))[0], 'count sum min max'), {
    count: 6,
    sum: 144,
    min: 3,
    max: 65,
  });
  assert.deepEqual([(await query('hits'))[0].sum, (await query('total'))[0].sum], [10, 12]);
  assert.deepEqual(
    (await get('processes')).processes.map(({ name }) => name).sort(),
    // Version 2 has heard a sender without a resource too.
    version === 1 ? ['shop'] : ['', 'shop'],
  );
  if (version === 1) return;
  // Version 2 also has 1 and 2 jobs of two hosts, twice; a gauge; and 1e-300, 5, 5, 7 and 1e300.
  const byHost = await query('jobs', { by: 'host.name' });
  assert.deepEqual(
    [
      (await query('jobs'))[0].sum,
      Object.fromEntries(byHost.map((row) => [row.attributes['host.name'], row.sum])),
    ],
    [6, { a: 2, b: 4 }],
  );
  assert.equal((await query('depth'))[0].last, 4);
  const [far] = await query('far', { q: '0.5' });
  assert.deepEqual(only(far, 'count min max'), { count: 5, min: 1e-300, max: 1e300 });
  assert.ok(Math.abs(far.quantiles[0.5] - 5) <= 0.05);
}
