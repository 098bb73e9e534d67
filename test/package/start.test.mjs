import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { run, scratch } from '../support/harness.mjs';

test('npm start prints the merged count and percentiles of two instrumented servers', async (t) => {
  const { code, stdout } = await run(t, ['start'], { command: 'npm' });
  assert.equal(code, 0);
  assert.match(stdout, /1000 requests\n +p50 +[\d.]+ ms\n +p95 +[\d.]+ ms\n +p99 +[\d.]+ ms/);
});

test('the import check fails on an import against the direction', async (t) => {
  const root = scratch(t);
  mkdirSync(join(root, 'sinks'));
  writeFileSync(join(root, 'sinks/a.ts'), "import { a } from '../sketch/a';\nrequire('../server/b');");
  const { code, stderr } = await run(t, ['scripts/check-imports.mjs', root]);
  assert.equal(code, 1);
  assert.match(stderr, /^\S+a\.ts may not import \.\.\/server\/b\n$/);
});
