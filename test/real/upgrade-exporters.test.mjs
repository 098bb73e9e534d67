// Exporters and servers are upgraded in either order. The other side is the released build, from this repository's history.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { freePort, scratch, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { only } from '../support/sdk.mjs';
import { appOf, CURRENT, RELEASED, serverOf, withRelease } from './upgrade-kit.mjs';

/** Records 1 to 1,000 over two flushes. `far` has values that are too far apart for one run of bins. */
const WORK = `
  meter.createGauge('depth').record(7);
  for (let value = 1; value <= 1000; value++) {
    meter.createHistogram('wait').record(value, { route: value % 2 });
    meter.createCounter('hits').add(3);
    if (value === 500) await provider.forceFlush().catch(() => {});
  }
  for (const value of [1e-300, 1, 2, 3, 2 ** 40]) meter.createHistogram('far').record(value);`;

async function assertWork({ query }, runs) {
  const [wait] = await query('wait', { q: '0.5,0.99' });
  assert.deepEqual(only(wait, 'count sum min max'), {
    count: runs * 1000,
    sum: runs * 500_500,
    min: 1,
    max: 1000,
  });
  assertNear(wait.quantiles[0.5], 500);
  assertNear(wait.quantiles[0.99], 990);
  assert.deepEqual(
    (await query('wait', { by: 'route' })).map(({ count }) => count),
    [runs * 500, runs * 500],
  );
  assert.deepEqual(only((await query('far'))[0], 'count min max'), {
    count: runs * 5,
    min: 1e-300,
    max: 2 ** 40,
  });
  assert.deepEqual([(await query('hits'))[0].sum, (await query('depth'))[0].last], [runs * 3000, 7]);
}

const ORDERS = {
  'the released exporter to this server': [RELEASED, CURRENT],
  'this exporter to the released server': [CURRENT, RELEASED],
};

for (const sink of ['statsum', 'dattss']) {
  for (const [order, [exporter, receiver]] of Object.entries(ORDERS)) {
    test(`${sink}: ${order} gives exact totals`, withRelease, async (t) => {
      const server = await serverOf(t, receiver, []);
      for (const host of ['web1', 'web2']) {
        const { code, stderr } = await appOf(t, exporter, { sink, endpoint: server.url, host }, WORK).ended;
        assert.equal(code, 0, stderr);
      }
      await assertWork(server, 2);
    });
  }
}

for (const sink of ['statsum', 'dattss']) {
  test(`${sink}: a spool that the released exporter left is delivered, once`, withRelease, async (t) => {
    const [port, spoolDir] = [await freePort(), scratch(t)];
    const settings = { sink, endpoint: `http://127.0.0.1:${port}` };
    const batches = () =>
      readdirSync(spoolDir, { recursive: true }).filter((file) => /\.(batch|bad)$/.test(file));
    const options = { spoolDir, exportTimeoutMillis: 2000 };
    await appOf(t, RELEASED, { ...settings, options }, WORK).ended;
    assert.notDeepEqual(batches(), []);

    const server = await serverOf(t, CURRENT, ['--port', port]);
    appOf(t, CURRENT, { ...settings, options }, 'await new Promise(() => setInterval(() => {}, 1000));');
    await until(() => batches().length === 0, 60_000);
    await assertWork(server, 1);
  });
}
