// The README's own lines, in projects that have only Express. Only ports are set, through the environment.
import assert from 'node:assert/strict';
import { realpathSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { APPS, NODE_PACKAGE } from '../../scripts/install-apps.mjs';
import { clientOf, freePort, receiver, run, scratch, until } from '../support/harness.mjs';
import {
  firstSteps,
  latencies,
  PLAIN_APPS,
  requestsIn,
  save,
  section,
  succeed,
  twentyRequests,
  type,
} from './manual.mjs';

const NODES = {
  'this Node': dirname(process.execPath),
  'Node 24': join(APPS, 'readme/node_modules', NODE_PACKAGE, 'bin'),
};

const WITHOUT_EXPRESS = `import { createServer } from 'node:http';
  createServer((_, response) => response.end('ok')).listen(process.env.APP_PORT, '127.0.0.1');`;

const APPS_TO_TRY = [
  { title: 'CommonJS, to Ctrl-C', kind: 'commonjs', source: PLAIN_APPS.commonjs, signal: 'SIGINT' },
  { title: 'an ES module, to SIGTERM', kind: 'module', source: PLAIN_APPS.module, signal: 'SIGTERM' },
  { title: 'an ES module without Express', kind: 'module', source: WITHOUT_EXPRESS, signal: 'SIGINT' },
];

/** The meter is made in a module that the app imports first. */
const EARLY_METER = {
  'jobs.js': `import { metrics } from '@opentelemetry/api';
    export const jobs = metrics.getMeter('app').createCounter('jobs');`,
  'app.js': `import { jobs } from './jobs.js';
    import { metrics } from '@opentelemetry/api';
    jobs.add(3);
    if (process.env.SHUT_DOWN) await metrics.getMeterProvider().shutdown();`,
};

for (const [node, bin] of Object.entries(NODES)) {
  test(`the README on ${node}`, async (t) => {
    const cwd = scratch(t);
    const shell = { PATH: bin + delimiter + process.env.PATH, npm_config_prefer_offline: 'true' };
    const setKind = (kind) => run(t, ['pkg', 'set', `type=${kind}`], { cwd, command: 'npm' });
    const [install, serve, startApp, ...others] = firstSteps.commands;
    assert.deepEqual(others, []);
    const found = await type(t, ['node -p process.execPath'], { env: shell }).ended;
    assert.equal(found.stdout.trim(), realpathSync(join(bin, 'node')));
    save(cwd, { 'package.json': '{}', ...firstSteps.files });
    await succeed(t, 'npm install express@5', { cwd, env: shell });
    await succeed(t, install, { cwd, env: shell });

    for (const { title, kind, source, signal } of APPS_TO_TRY) {
      await t.test(`its first steps show the latencies of ${title}`, async (t) => {
        await setKind(kind);
        save(cwd, { 'app.js': source });
        const [PORT, APP_PORT] = [await freePort(), await freePort()];
        const env = { ...shell, PORT, APP_PORT, OTEL_EXPORTER_SKETCH_ENDPOINT: `localhost:${PORT}` };
        const server = clientOf(`http://localhost:${PORT}`);
        await type(t, [serve], { cwd, env }).printed(/listening/);
        const app = type(t, [startApp], { cwd, env });
        await twentyRequests(APP_PORT);
        await until(async () => (await requestsIn(server)) === 20);
        await twentyRequests(APP_PORT);
        app.signalGroup(signal);
        assert.deepEqual(await app.ended, { code: null, signal, stdout: '', stderr: '' });
        const [{ count, quantiles }] = await latencies(server);
        assert.equal(count, 40);
        assert.ok(quantiles[0.99] > 0);
      });
    }

    await t.test(
      'its provider in code sees an early meter, and an outage does not fail the app',
      async (t) => {
        const { files, commands } = section('README.md', 'If you have OpenTelemetry already');
        await setKind('module');
        save(cwd, { ...files, ...EARLY_METER });
        const runApp = (env) => type(t, commands, { cwd, env: { ...shell, ...env } }).ended;
        const { url, query } = await receiver(t);
        const up = await runApp({ OTEL_EXPORTER_SKETCH_ENDPOINT: url });
        assert.deepEqual([up.code, up.stderr, (await query('jobs'))[0]?.sum], [0, '', 3]);
        const down = await runApp({
          OTEL_EXPORTER_SKETCH_ENDPOINT: `127.0.0.1:${await freePort()}`,
          OTEL_METRIC_EXPORT_TIMEOUT: 500,
          SHUT_DOWN: 'yes',
        });
        assert.equal(down.code, 0, down.stderr);
        assert.match(down.stderr, /^otel-sketch: .*ECONNREFUSED/m);
      },
    );
  });
}
