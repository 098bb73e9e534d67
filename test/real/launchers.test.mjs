// The endings of endings.test.mjs, under what starts applications, and in bundles.
import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { backends, compareEnding, ENDING_APP, titleOf } from '../support/endings.mjs';
import { run, scratch } from '../support/harness.mjs';
import { bin, cluster, node, nodemon, nodeWatch, npmStart, startPm2, tsx } from '../support/launchers.mjs';

const CELLS = [
  ['register', 'up'],
  ['register', 'hanging'],
  ['reader', 'up'],
];

const plain = (...names) => names.map((name) => ({ name }));
const by = (signal, ...names) => names.map((name) => ({ name, signal }));

async function compareAll(t, launcher, endings, cells = CELLS) {
  const targets = await backends(t);
  for (const ending of endings) {
    await t.test(titleOf(ending), async (t) => {
      const { calls } = await compareEnding(t, targets, launcher, ending, cells);
      // Two runs that the signal never reached would be equal too.
      const hasListener = ending.signal !== undefined && ending.name !== 'no listener';
      if (!launcher.isRacy)
        assert.equal(
          calls.some((call) => call.includes(ending.signal)),
          hasListener,
        );
    });
  }
}

test('pm2', async (t) => {
  const inMode = await startPm2(t);
  const endings = [...plain('process.exit', 'exception'), ...by('SIGINT', 'no listener', 'a drain')];
  for (const mode of ['fork', 'cluster'])
    await t.test(`${mode} mode`, (t) =>
      compareAll(t, inMode(mode), endings, [...CELLS, ['register', 'refusing']]),
    );
});

test('npm start, with NODE_OPTIONS', (t) =>
  compareAll(t, npmStart, [...plain('natural', 'process.exit'), ...by('SIGTERM', 'no listener', 'a drain')]));

test('tsx', (t) =>
  compareAll(t, tsx, [...plain('process.exit'), ...by('SIGTERM', 'no listener', 'a drain')]));

test('nodemon', (t) =>
  compareAll(t, nodemon, by('SIGUSR2', 'no listener', 'a listener that raises it again')));

test('node --watch', (t) => compareAll(t, nodeWatch, by('SIGTERM', 'no listener', 'a drain')));

test('node:cluster', (t) =>
  compareAll(t, cluster, [...plain('natural', 'exception'), ...by('SIGTERM', 'no listener', 'a drain')]));

for (const flags of [['--minify'], ['--minify', '--keep-names']]) {
  test(`a bundle by esbuild ${flags.join(' ')}, with no node_modules in reach`, async (t) => {
    const project = scratch(t);
    const app = join(project, 'bundle.cjs');
    copyFileSync(ENDING_APP, join(node.project, 'entry.cjs'));
    const args = ['entry.cjs', '--bundle', '--platform=node', `--outfile=${app}`, ...flags];
    const { code, stderr } = await run(t, args, { cwd: node.project, command: bin('esbuild') });
    assert.equal(code, 0, stderr);
    const endings = [...plain('natural', 'exception'), ...by('SIGTERM', 'no listener', 'signal-exit 4')];
    await compareAll(t, { ...node, project, app }, endings);
  });
}
