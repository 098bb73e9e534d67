// Our clients, given the same calls as the npm packages that they replace.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dattss } from 'otel-sketch/dattss';
import { Statsum } from 'otel-sketch/statsum';
import { backend, plainStatsum, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { peer } from './peers.mjs';

test('the bodies of the DaTtSs driver are those of dattss 0.1.8', async (t) => {
  const original = peer('dattss');
  original.CONFIG.DATTSS_PUSH_PERIOD = 50;
  for (let seed = 0; seed < 10; seed++) {
    const random = seeded(seed);
    // No zeros: the original takes one for no value at all.
    const calls = times(1 + random.below(2000), () => [
      `stat.${random.below(8)}`,
      `${random.pick([1, 1, -1]) * (1 + random.below(10 ** (1 + random.below(4))))}${random.pick(['c', 'ms', 'g'])}${random.below(200) ? '' : '!'}`,
    ]);
    const pct = random.pick([0.1, 0.01, 0.25]);
    const bodies = [];
    for (const make of [original.dattss, dattss]) {
      const { port, requests } = await backend(t);
      const driver = make({ name: 'api', auth: 'key', pct, http_host: '127.0.0.1', http_port: port });
      for (const call of calls) driver.agg(...call);
      if (make !== dattss) await until(() => requests.length > 0);
      await driver.stop();
      assert.deepEqual([requests[0].method, requests[0].url], ['PUT', '/agg?auth=key']);
      bodies.push(requests[0].json());
    }
    const [theirs, { otelSketch: _, ...ours }] = bodies;
    const estimates = [];
    const comparable = ({ nam, upt, prt, ...others }) => {
      const partials = Object.values(prt).flatMap((list) => list.sort((a, b) => a.nam.localeCompare(b.nam)));
      estimates.push(partials.flatMap(({ bot, top }) => [bot, top]));
      return [
        nam,
        typeof upt,
        Object.keys(prt),
        others,
        partials.map(({ bot, top, pth, ...exact }) => exact),
      ];
    };
    assert.deepEqual(comparable(ours), comparable(theirs));
    for (const [at, value] of estimates[0].entries()) assertNear(value, estimates[1][at]);
  }
});

test("the statsum client's keys are those of the npm client", async (t) => {
  const { endpoint, requests } = await backend(t, plainStatsum);
  const configurer = async () => ({ baseUrl: endpoint, token: 't', expires: new Date(9e12).toJSON() });
  const theirs = new (peer('statsum'))(configurer, { project: 'shop' });
  const ours = new Statsum('shop', configurer);
  for (const client of [theirs.prefix(['db', 1]), ours.withPrefix(['db', 1])]) {
    for (const key of ['.a.b.', 7, ['x', null, 2], { op: 'get', status: 200, none: null }]) {
      client.count(key, 2);
      client.measure(key, 5);
    }
    await client.flush();
  }
  const [expected, actual] = requests.filter(({ status }) => status === 200).map((request) => request.json());
  assert.deepEqual([actual, actual.counters.length], [expected, 7]);
});
