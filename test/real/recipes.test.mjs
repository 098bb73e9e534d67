// The recipes of docs/configuration.md, as they are written there. That for Next.js has a file of its own.
import assert from 'node:assert/strict';
import { delimiter, join } from 'node:path';
import { test } from 'node:test';
import { APPS } from '../../scripts/install-apps.mjs';
import { backend, clientOf, freePort, receiver, scratch, until } from '../support/harness.mjs';
import {
  firstSteps,
  latencies,
  PLAIN_APPS,
  recipe,
  requestsIn,
  save,
  succeed,
  twentyRequests,
  type,
} from './manual.mjs';

const cwd = join(APPS, 'recipes');
const HOUR = 3_600_000;

/** Saves a recipe's files beside an Express app. No export is due before the app ends. */
async function follow(t, heading, moreFiles) {
  const { files, commands } = recipe(heading);
  save(cwd, { 'app.js': PLAIN_APPS.commonjs, ...firstSteps.files, ...files, ...moreFiles });
  const env = { APP_PORT: await freePort(), OTEL_METRIC_EXPORT_INTERVAL: HOUR };
  return { files, commands, env, server: await receiver(t) };
}

test('auto-instrumentations give latencies by route, and runtime metrics, without noise', async (t) => {
  const { commands, env, server } = await follow(t, 'Auto-instrumentations');
  assert.ok(commands.includes('export OTEL_NODE_RESOURCE_DETECTORS=env,host,os,process'));
  const app = type(t, commands, { cwd, env: { ...env, OTEL_EXPORTER_SKETCH_ENDPOINT: server.url } });
  await twentyRequests(env.APP_PORT);
  app.signalGroup('SIGINT');
  const { signal, stderr } = await app.ended;
  assert.deepEqual([signal, stderr], ['SIGINT', '']);
  const series = await latencies(server, 'http.route', 'service.name');
  assert.deepEqual(
    series.map(({ attributes, count }) => [attributes['service.name'], attributes['http.route'], count]),
    [['shop', '/users/:id', 20]],
  );
  assert.ok((await server.get('metrics')).metrics.some(({ name }) => name.startsWith('v8js.')));
});

test("in the stock OTLP reader's place, ours sends to the same backend, and traces go on", async (t) => {
  const { commands, env, server } = await follow(t, 'Replacing the stock OTLP reader');
  const traces = await backend(t, () => [200, '']);
  const ofOtel = {
    OTEL_EXPORTER_OTLP_ENDPOINT: server.url,
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: traces.endpoint,
    OTEL_BSP_SCHEDULE_DELAY: 50,
    OTEL_NODE_RESOURCE_DETECTORS: 'env,host,os,process',
  };
  const app = type(t, commands, { cwd, env: { ...env, ...ofOtel } });
  await twentyRequests(env.APP_PORT);
  await until(() => traces.requests.some(({ body }) => body.includes('/users/1')));
  app.child.kill('SIGTERM');
  // A reader that cannot take the fast path warns.
  assert.deepEqual(await app.ended, { code: null, signal: 'SIGTERM', stdout: '', stderr: '' });
  const [{ count, relativeAccuracy }] = await latencies(server);
  assert.equal(count, 20);
  assert.ok(relativeAccuracy <= 0.01);
});

/** What `nest build` would make of an app with one controller, but for the decorators' syntax. */
const NEST_APP = `
  async function main() {
    const { Controller, Get, Module } = await import('@nestjs/common');
    const { NestFactory } = await import('@nestjs/core');
    const hooks = require('@opentelemetry/api').metrics.getMeter('app').createCounter('hooks');
    class Users {
      find() { return 'ok'; }
      async onApplicationShutdown(signal) {
        await new Promise((resolve) => setTimeout(resolve, 50));
        hooks.add(1);
        console.log('hook', signal);
      }
    }
    Get(':id')(Users.prototype, 'find', Object.getOwnPropertyDescriptor(Users.prototype, 'find'));
    Controller('users')(Users);
    class App {}
    Module({ controllers: [Users] })(App);
    const app = await NestFactory.create(App, { logger: false });
    await app.enableShutdownHooks().listen(process.env.APP_PORT, '127.0.0.1');
  }
  main();`;

for (const signal of ['SIGTERM', 'SIGINT']) {
  test(`NestJS runs its shutdown hooks once at ${signal}, ends as without us, and all arrives`, async (t) => {
    const { commands, env, server } = await follow(t, 'NestJS', { 'dist/main.js': NEST_APP });
    const endings = [];
    for (const lines of [['node dist/main.js'], commands]) {
      const app = type(t, lines, { cwd, env: { ...env, OTEL_EXPORTER_SKETCH_ENDPOINT: server.url } });
      await twentyRequests(env.APP_PORT);
      app.child.kill(signal);
      endings.push(await app.ended);
    }
    const expected = { code: null, signal, stdout: `hook ${signal}\n`, stderr: '' };
    assert.deepEqual(endings, [expected, expected]);
    assert.deepEqual([await requestsIn(server), (await server.query('hooks'))[0]?.sum], [20, 1]);
  });
}

test("pm2's env block applies in cluster mode, and the workers deliver when they are deleted", async (t) => {
  const { files, commands, env, server } = await follow(t, 'pm2');
  const config = files['ecosystem.config.cjs'];
  assert.match(config, /'localhost:4319'/);
  save(cwd, { 'ecosystem.config.cjs': config.replace('4319', new URL(server.url).port) });
  const ofPm2 = { PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true', PM2_HOME: scratch(t) };
  // What the workers see while the preload runs.
  const ofShell = await backend(t);
  const options = { cwd, env: { ...env, ...ofPm2, OTEL_EXPORTER_SKETCH_ENDPOINT: ofShell.endpoint } };
  try {
    await succeed(t, commands[0], options);
    await twentyRequests(env.APP_PORT);
    await succeed(t, 'npx pm2 delete all', options);
    const series = await latencies(server, 'service.name');
    assert.deepEqual(
      series.map(({ attributes, count }) => [attributes['service.name'], count]),
      [['shop', 20]],
    );
    assert.deepEqual(ofShell.requests, []);
  } finally {
    await succeed(t, 'npx pm2 kill', options);
  }
});

test("with pnpm, the first steps work, and so do the app's own instruments", async (t) => {
  const [add, serve, startApp] = recipe('pnpm').commands;
  const [PORT, APP_PORT] = [await freePort(), await freePort()];
  const env = {
    PATH: join(cwd, 'node_modules/.bin') + delimiter + process.env.PATH,
    npm_config_update_notifier: 'false',
    npm_config_prefer_offline: 'true',
    PORT,
    APP_PORT,
    OTEL_EXPORTER_SKETCH_ENDPOINT: `localhost:${PORT}`,
  };
  const options = { cwd: scratch(t), env };
  const ownCounter = `require('@opentelemetry/api').metrics.getMeter('app').createCounter('starts').add(1);`;
  save(options.cwd, {
    'package.json': '{}',
    'app.js': ownCounter + PLAIN_APPS.commonjs,
    ...firstSteps.files,
  });
  await succeed(t, 'pnpm add express@5', options);
  await succeed(t, add, options);
  await type(t, [serve], options).printed(/listening/);
  const app = type(t, [startApp], options);
  await twentyRequests(APP_PORT);
  app.child.kill('SIGTERM');
  assert.deepEqual(await app.ended, { code: null, signal: 'SIGTERM', stdout: '', stderr: '' });
  const server = clientOf(`http://localhost:${PORT}`);
  assert.deepEqual([await requestsIn(server), (await server.query('starts'))[0]?.sum], [20, 1]);
});
