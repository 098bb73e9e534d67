import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run } from '../support/harness.mjs';

const PRINT_LOADED_SINKS = `
  new (require('otel-sketch').SketchMetricReader)();
  const folders = Object.keys(require.cache).flatMap((file) => /dist.sinks.(\\w+)[\\\\/]/.exec(file)?.[1] ?? []);
  console.log([...new Set(folders)].join());`;

test('a reader loads the folder of the sink that it uses, and no other', async (t) => {
  const env = { OTEL_EXPORTER_SKETCH_SINKS: 'console', OTEL_EXPORTER_SKETCH_FORMAT: 'json' };
  const { stdout } = await run(t, ['-e', PRINT_LOADED_SINKS], { env });
  assert.equal(stdout.trim(), 'console');
});
