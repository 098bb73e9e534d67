// test/real/same-calls.test.mjs compares the bodies with the npm driver's.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as dattss from 'otel-sketch/dattss';
import { backend, diagnostics, PATIENT_EXIT, run, setEnvironment, until } from '../support/harness.mjs';
import { only } from '../support/sdk.mjs';

async function setUp(t) {
  const { port, requests } = await backend(t);
  setEnvironment(t, { DATTSS_SERVER_HOST: '127.0.0.1', DATTSS_SERVER_PORT: port, DATTSS_PUSH_PERIOD: '900' });
  const partials = () => requests.flatMap((request) => Object.values(request.json().prt).flat());
  return { port, requests, partials };
}

test('one driver for a name and a key; it ignores values while stopped, and stop delivers', async (t) => {
  const { requests, partials } = await setUp(t);
  const driver = dattss.process('api', 'key', 0.25);
  assert.ok(
    driver === dattss.process('api', 'key') && driver === dattss.process({ name: 'api', auth: 'key' }),
  );
  assert.ok(
    driver !== dattss.process('api', 'other') && driver !== dattss.dattss({ name: 'api', auth: 'key' }),
  );
  driver.agg('db', '1.5ms');
  driver.agg('db', '-.25ms!');
  await driver.stop();
  driver.agg('db', '1000ms');
  driver.start();
  driver.agg('db', '2ms');
  await dattss.stop();
  assert.deepEqual([requests[0].url, requests[0].json().nam], ['/agg?auth=key', 'api']);
  assert.deepEqual(
    partials().map((partial) => only(partial, 'sum pct emp')),
    [
      { sum: 1.25, pct: 0.25, emp: true },
      { sum: 2, pct: 0.25, emp: false },
    ],
  );
});

test('a second start changes nothing, and it commits every period', async (t) => {
  const { requests } = await setUp(t);
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const driver = dattss.dattss({ name: 'idle' });
  driver.start();
  t.mock.timers.tick(900_000);
  while (requests.length === 0) await new Promise(setImmediate);
  await driver.stop();
  const sent = requests.length;
  t.mock.timers.tick(3_600_000);
  t.mock.timers.reset();
  await assert.rejects(until(() => requests.length > sent, 200));
  assert.deepEqual(requests[0].json().prt, { c: [], ms: [], g: [] });
});

test('a bad name or value is reported, and never throws', async (t) => {
  const { partials } = await setUp(t);
  const warnings = diagnostics();
  const driver = dattss.dattss({ name: 'api' });
  for (const call of [
    ['a b', '1c'],
    [null, '1c'],
    ['ok', '1x'],
    ['ok', 5],
    ['ok', '1e999c'],
    ['ok', Symbol()],
    [],
    ['ok', '1c'],
  ])
    driver.agg(...call);
  await driver.stop();
  assert.deepEqual(
    partials().map(({ nam, cnt }) => [nam, cnt]),
    [['ok', 1]],
  );
  assert.match(warnings[0], /a b: a name is/);
});

test('code wins over the command line, which wins over the environment', async (t) => {
  const { port, requests } = await setUp(t);
  const source = `
    const dattss = require('otel-sketch/dattss');
    dattss.CONFIG.DATTSS_PERCENTILE = 0.3;
    dattss.CONFIG.DATTSS_PUSH_PERIOD = 5000;
    dattss.process('api').agg('c', '1c');`;
  const flags = [
    '--',
    '--DATTSS_AUTH_KEY=flag',
    '--DATTSS_PERCENTILE=0.2',
    `--DATTSS_SERVER_HTTP_PORT=${port}`,
  ];
  const { stderr } = await run(t, ['-e', source, ...flags], {
    env: { DATTSS_AUTH_KEY: 'env', DATTSS_SERVER_PORT: '1', ...PATIENT_EXIT },
  });
  assert.deepEqual([requests[0].url, requests[0].json().prt.c[0].pct], ['/agg?auth=flag', 0.3]);
  assert.match(stderr, /DATTSS_PUSH_PERIOD is in seconds; 5000 is read as milliseconds/);
});
