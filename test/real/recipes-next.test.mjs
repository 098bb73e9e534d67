// The Next.js recipe of docs/configuration.md, on one production build.
import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { APPS } from '../../scripts/install-apps.mjs';
import { backend, freePort, receiver, scratch } from '../support/harness.mjs';
import { firstSteps, recipe, requestsIn, save, succeed, twentyRequests, type } from './manual.mjs';

const cwd = join(APPS, 'next');
const OF_NEXT = { NEXT_TELEMETRY_DISABLED: '1', HOSTNAME: '127.0.0.1' };
const APP = {
  'next.config.js': `module.exports = { output: 'standalone' };`,
  'app/users/[id]/route.js': `import { metrics } from '@opentelemetry/api';
    const users = metrics.getMeter('app').createCounter('users');
    export const HEAD = () => new Response();
    export function GET() { users.add(1); return new Response('ok'); }`,
};

/** A variable skips the README's file, so that one build serves for the runs without us too. */
const switchable = (preload) => `if (!process.env.WITHOUT_US) {\n${preload}}`;

const endingOf = ({ code, signal }) => ({ code, signal });

async function ending(t, line, folder, signal, variables) {
  const PORT = await freePort();
  const env = { ...OF_NEXT, ...variables, PORT, OTEL_METRIC_EXPORT_INTERVAL: 3_600_000 };
  // npx would die of the signal itself, and hide how Next.js ended.
  const app = type(t, [line.replace(/^npx /, 'node_modules/.bin/')], { cwd: folder, env });
  await twentyRequests(PORT);
  app.child.kill(signal);
  return app.ended;
}

test('Next.js', async (t) => {
  const { files, commands } = recipe('Next.js');
  const [build, start, startStandalone] = commands;
  rmSync(join(cwd, '.next'), { recursive: true, force: true });
  save(cwd, { ...APP, ...files, 'metrics.cjs': switchable(firstSteps.files['metrics.cjs']) });
  const duringBuild = await backend(t);
  await succeed(t, build, { cwd, env: { ...OF_NEXT, OTEL_EXPORTER_SKETCH_ENDPOINT: duringBuild.endpoint } });
  assert.deepEqual(duringBuild.requests, []);
  // Out of reach of the project's node_modules, as in a container.
  const elsewhere = scratch(t);
  cpSync(join(cwd, '.next/standalone'), join(elsewhere, '.next/standalone'), {
    recursive: true,
    verbatimSymlinks: true,
  });

  for (const [line, folder] of [
    [`${start} --hostname 127.0.0.1`, cwd],
    [startStandalone, elsewhere],
  ]) {
    for (const signal of ['SIGTERM', 'SIGINT']) {
      await t.test(`${line} ends at ${signal} as without us, and all 20 requests arrive`, async (t) => {
        const end = (variables) => ending(t, line, folder, signal, variables);
        const sendingTo = (endpoint) => end({ OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint });
        const expected = endingOf(await end({ WITHOUT_US: 'yes' }));

        const server = await receiver(t);
        const up = await sendingTo(server.url);
        assert.deepEqual(endingOf(up), expected);
        assert.doesNotMatch(up.stderr, /otel-sketch/);
        assert.deepEqual([await requestsIn(server), (await server.query('users'))[0]?.sum], [20, 20]);

        assert.deepEqual(endingOf(await sendingTo(`127.0.0.1:${await freePort()}`)), expected);
        const hanging = await backend(t, () => undefined);
        assert.deepEqual(endingOf(await sendingTo(hanging.endpoint)), expected);
        assert.ok(hanging.requests.length > 0);
      });
    }
  }
});
