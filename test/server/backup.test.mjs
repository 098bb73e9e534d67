import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { postStatsum } from '../support/bodies.mjs';
import { CLI, receiver, run, scratch, serverProcess, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';

const FILE = 'otel-sketch.sqlite';
const backup = (t, flags, options) => run(t, [CLI, 'backup', ...flags], options);
const body = { counters: times(10, (n) => ({ k: `c${n}`, v: 1 })) };

/** How many requests a folder holds, each of which must be whole. */
async function requestsIn(t, data) {
  const server = await receiver(t, { data });
  const { metrics } = await server.get('metrics');
  await server.close();
  assert.deepEqual(
    metrics.map(({ sum }) => sum),
    times(10, () => metrics[0].sum),
  );
  return metrics[0].sum;
}

test('a backup under load has whole requests, and all that were acknowledged before it', async (t) => {
  const data = scratch(t);
  const server = await serverProcess(t, ['--data', data]);
  let [acknowledged, isLoading] = [0, true];
  t.after(() => (isLoading = false));
  const load = times(3, async () => {
    for (; isLoading; acknowledged++) assert.equal((await postStatsum(server.url, body)).status, 200);
  });
  await until(() => acknowledged > 10);
  const copies = [];
  while (copies.length < 3) {
    const [to, before] = [join(scratch(t), 'copy'), acknowledged];
    const { code, stdout, stderr } = await backup(t, ['--data', data, '--to', to]);
    assert.deepEqual([code, readdirSync(to)], [0, [FILE]], stderr);
    assert.match(stdout, /^copied /);
    copies.push({ to, before, after: acknowledged + load.length });
  }
  isLoading = false;
  await Promise.all(load);
  for (const { to, before, after } of copies) {
    const held = await requestsIn(t, to);
    assert.ok(held >= before && held <= after, `${held} is not within ${before} and ${after}`);
  }

  await server.kill();
  const afterCrash = scratch(t);
  await backup(t, ['--data', data, '--to', afterCrash]);
  assert.deepEqual(
    [await requestsIn(t, afterCrash), await requestsIn(t, data)],
    [acknowledged, acknowledged],
  );
  const afterStop = scratch(t);
  await backup(t, ['--data', data, '--to', afterStop]);
  assert.deepEqual([await requestsIn(t, afterStop), readdirSync(data)], [acknowledged, [FILE]]);
});

test('a backup that cannot be made says why, and overwrites nothing', async (t) => {
  const [empty, damaged, to] = times(3, () => scratch(t));
  const text = Buffer.alloc(9000, 'text');
  writeFileSync(join(damaged, FILE), text);
  for (const [flags, exit, message, env] of [
    [['--to', to], 2, /in memory, which cannot be backed up/],
    [['--to', to, '--store', 'redis://:hush@127.0.0.1:1'], 2, /Redis's own tools/],
    [['--to', to], 2, /Redis's own tools/, { OTEL_SKETCH_STORE: 'redis://:hush@127.0.0.1:1' }],
    [['--data', damaged], 2, /--to must be/],
    [['--data', empty, '--to', to], 1, /is not a server's data folder/],
    [['--data', damaged, '--to', damaged], 1, /holds a store already/],
    [['--data', damaged, '--to', to], 1, /not a database/],
  ]) {
    const { code, stderr } = await backup(t, flags, { env });
    assert.equal(code, exit, stderr);
    assert.match(stderr, message);
    assert.doesNotMatch(stderr, /hush/);
  }
  assert.deepEqual([readdirSync(to), readFileSync(join(damaged, FILE))], [[], text]);
});
