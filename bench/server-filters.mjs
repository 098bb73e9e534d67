// The part `filters` of `npm run bench:server`: what `where` does to the cost of a query.
import assert from 'node:assert/strict';
import { MINUTE, NOON } from '../test/support/bodies.mjs';
import { sharedClock } from '../test/support/harness.mjs';
import { seeded } from '../test/support/random.mjs';
import { median, table } from './measure.mjs';
import { batchesOf, post, requestAt, startServer } from './server-kit.mjs';

const HOUR = 60 * MINUTE;
const [HOSTS, ROUTES, VALUES, HOURS] = [100, 10, 1000, 24];
const [ROUNDS, QUERIES_A_ROUND] = [9, 3];

/** Each with the number of series that it selects. */
const QUERIES = {
  all: [{}, HOSTS * ROUTES],
  oneRoute: [{ where: 'http.route=/route4' }, HOSTS],
  everyRoute: [{ where: 'http.route=/*' }, HOSTS * ROUTES],
  byHost: [{ by: 'host.name' }, HOSTS * ROUTES],
  oneHost: [{ where: 'host.name=host4' }, ROUTES],
};

export async function filters(t) {
  const clock = sharedClock(t, NOON);
  const { latency } = seeded(1);
  const batches = await batchesOf(HOSTS, (meter) => {
    const histogram = meter.createHistogram('wait', { unit: 's' });
    for (let n = 0; n < ROUTES * VALUES; n++)
      histogram.record(latency(), { 'http.route': `/route${n % ROUTES}` });
  });
  const server = await startServer(t, { env: clock.env });
  const range = { from: NOON, to: NOON + HOURS * HOUR };
  for (let end = range.from + HOUR; end <= range.to; end += HOUR) {
    clock.set(end + 1000);
    await post(server.url, HOSTS, (host) => requestAt(batches[host], end - HOUR, end), 10);
  }
  await server.settle();

  const costs = Object.fromEntries(Object.keys(QUERIES).map((name) => [name, []]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, [parameters, series]] of Object.entries(QUERIES)) {
      const before = server.cpuSeconds();
      for (let n = 0; n < QUERIES_A_ROUND; n++) {
        const entries = await server.query('wait', { ...range, ...parameters });
        assert.equal(
          entries.reduce((sum, { count }) => sum + count, 0),
          series * VALUES * HOURS,
        );
      }
      costs[name].push((1000 * (server.cpuSeconds() - before)) / QUERIES_A_ROUND);
    }
  }
  const cost = (name) => median(costs[name]);
  table(
    "A day's percentiles of 10 routes on 100 hosts",
    ['query', "ms of the server's CPU"],
    Object.entries(QUERIES).map(([name, [parameters]]) => [
      Object.entries(parameters).flat().join('=') || 'all',
      cost(name),
    ]),
  );
  return [
    {
      measure: 'a query for one route, against one for all',
      value: cost('oneRoute') / cost('all'),
      unit: '×',
      must: 1,
    },
    {
      measure: 'a query for one host, against one for all',
      value: cost('oneHost') / cost('all'),
      unit: '×',
      must: 1,
    },
  ];
}
