// Bun and Deno, as their npm packages install them.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { APPS } from '../../scripts/install-apps.mjs';
import { backends, compareEnding, titleOf } from '../support/endings.mjs';
import { run } from '../support/harness.mjs';
import { startCommand } from '../support/launchers.mjs';

const project = join(APPS, 'runtimes');
const OFFLINE = { DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', DENO_DIR: join(project, 'deno-cache') };
const RUNTIMES = {
  Bun: { command: join(project, 'node_modules/.bin/bun'), flags: ['--no-install'] },
  Deno: { command: join(project, 'node_modules/.bin/deno'), flags: ['run', '--allow-all', '--cached-only'] },
};

const ENDINGS = [
  { name: 'natural' },
  { name: 'process.exit' },
  { name: 'no listener', signal: 'SIGTERM' },
  { name: 'a drain', signal: 'SIGTERM' },
];
const CELLS = [
  ['register', 'up'],
  ['register', 'hanging'],
  ['reader', 'up'],
];

/** SIGKILL leaves no other time to deliver than the flush. */
const FLUSHES = `
  import process from 'node:process';
  import { MeterProvider } from '@opentelemetry/sdk-metrics';
  import { SketchMetricReader } from 'otel-sketch';
  const reader = new SketchMetricReader();
  const provider = new MeterProvider({ readers: [reader] });
  const histogram = provider.getMeter('app').createHistogram('flushed');
  for (let value = 1; value <= 100; value++) histogram.record(value);
  console.log(reader.mode);
  await provider.forceFlush();
  process.kill(process.pid, 'SIGKILL');`;

for (const [name, { command, flags }] of Object.entries(RUNTIMES)) {
  test(name, async (t) => {
    const targets = await backends(t);

    await t.test('a flush delivers, on the fast path', async (t) => {
      writeFileSync(join(project, 'flushes.mjs'), FLUSHES);
      const env = { ...OFFLINE, ...targets.variables.up };
      const { stdout, stderr } = await run(t, [...flags, 'flushes.mjs'], { cwd: project, env, command });
      assert.deepEqual({ stdout, stderr }, { stdout: 'fast\n', stderr: '' });
      const [{ count, sum }] = await targets.server.query('flushed');
      assert.deepEqual({ count, sum }, { count: 100, sum: 5050 });
    });

    const launcher = {
      project,
      launch(t, { cwd, env, isPreloaded }) {
        // Deno preloads only files.
        writeFileSync(join(cwd, 'preload.mjs'), isPreloaded ? `import 'otel-sketch/register';` : '');
        const args = [...flags, '--preload', './preload.mjs', 'app.cjs'];
        return startCommand(t, args, { cwd, env: { ...OFFLINE, ...env }, command });
      },
    };
    for (const ending of ENDINGS)
      await t.test(titleOf(ending), (t) => compareEnding(t, targets, launcher, ending, CELLS));
  });
}
