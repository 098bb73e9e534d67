import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { graphiteSink } from 'otel-sketch';
import { ownTempFolder } from '../sinks/support.mjs';
import { freePort, scratch, start, until } from '../support/harness.mjs';
import { recordAwkward } from '../support/lines.mjs';
import { assertNear, exactQuantile, sorted, total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';

function startCarbon(t, folder, port) {
  const settings = {
    ...{
      STORAGE_DIR: folder,
      LOCAL_DATA_DIR: join(folder, 'whisper'),
      CONF_DIR: folder,
      LOG_DIR: folder,
      PID_DIR: folder,
    },
    ...{
      LINE_RECEIVER_INTERFACE: '127.0.0.1',
      LINE_RECEIVER_PORT: port,
      PICKLE_RECEIVER_PORT: 0,
      ENABLE_UDP_LISTENER: 'False',
    },
    ...{
      CACHE_QUERY_INTERFACE: '127.0.0.1',
      CACHE_QUERY_PORT: 0,
      CARBON_METRIC_INTERVAL: 0,
      MAX_CREATES_PER_MINUTE: 'inf',
    },
    // With tags on, Carbon calls graphite-web. It parses and stores tagged names all the same.
    ...{ ENABLE_TAGS: 'False', TAG_HASH_FILENAMES: 'False', USER: '' },
  };
  writeFileSync(
    join(folder, 'carbon.conf'),
    `[cache]\n${Object.entries(settings)
      .map((pair) => pair.join(' = '))
      .join('\n')}\n`,
  );
  writeFileSync(join(folder, 'storage-schemas.conf'), '[all]\npattern = .*\nretentions = 60s:1h\n');
  return start(t, [`--config=${join(folder, 'carbon.conf')}`, '--debug', 'start'], {
    command: 'carbon-cache',
  });
}

/** The sum of the stored points of each series whose file matches, by what follows the match. */
function stored(folder, pattern) {
  const files = readdirSync(folder, { recursive: true }).filter(
    (file) => file.endsWith('.wsp') && pattern.test(file),
  );
  const read =
    'import sys, json, whisper\nprint(json.dumps([sum(v or 0 for v in whisper.fetch(f, 1)[1]) for f in sys.argv[1:]]))';
  const sums = JSON.parse(execFileSync('/usr/bin/python3', ['-c', read, ...files], { cwd: folder }));
  return Object.fromEntries(files.map((file, at) => [file.replace(pattern, '').slice(0, -4), sums[at]]));
}

test('Carbon stores the right numbers, flat and tagged, when it starts after the application', async (t) => {
  const [folder, port] = [scratch(t), await freePort()];
  const endpoint = `127.0.0.1:${port}`;
  const sinks = [
    graphiteSink({ endpoint, prefix: 'flat' }),
    graphiteSink({ endpoint, tagged: true, filter: ['hits'] }),
  ];
  const resource = resourceOf({ 'service.name': 'shop', 'host.name': 'web1' });
  const { meter, provider } = instrumented(t, { sinks, resource, exportTimeoutMillis: 60_000 });
  const values = times(10_000, seeded(1).latency);
  for (const value of values) meter.createHistogram('wait', { unit: 's' }).record(value);
  const awkward = recordAwkward(meter);
  meter.createCounter('hits').add(2, { route: 'a;b c' });
  const flushed = provider.forceFlush();
  const carbon = startCarbon(t, folder, port);
  await flushed;
  meter.createCounter('hits').add(3, { route: 'a;b c' });
  await provider.forceFlush();

  const counters = () => total(Object.values(stored(folder, /flat\/(?!wait)/)));
  const tagged = 'hits;host_DOT_name=web1;route=a_b_c;service_DOT_name=shop';
  await until(() => stored(folder, /.*_tagged.*\//)[tagged] === 5 && counters() === awkward + 5);
  const wait = await until(
    () =>
      Object.values(stored(folder, /.*wait\//)).filter(Boolean).length === 9 && stored(folder, /.*wait\//),
  );
  const ascending = sorted(values);
  assert.deepEqual(
    [wait.count, wait.sum, wait.min, wait.max],
    [10_000, total(values), ascending[0], ascending.at(-1)],
  );
  assertNear(wait.p99, exactQuantile(ascending, 0.99));
  assert.doesNotMatch(carbon.output.stdout, /invalid line|Error/);
});

test('Carbon stores every count of two processes, and of a restart within one step', async (t) => {
  const [folder, port] = [ownTempFolder(t), await freePort()];
  startCarbon(t, folder, port);
  const counting = async (amount) => {
    const sinks = [graphiteSink({ endpoint: `127.0.0.1:${port}` })];
    const { meter, provider } = instrumented(t, { sinks, exportTimeoutMillis: 60_000 });
    meter.createCounter('hits').add(amount);
    await provider.forceFlush();
    return provider;
  };
  const first = await counting(100);
  await counting(3);
  await first.shutdown();
  await counting(20);
  await until(() => total(Object.values(stored(folder, /^whisper\//))) === 123);
  assert.deepEqual(stored(folder, /^whisper\//), { hits: 120, 'hits/otel_sketch_slot/1': 3 });
});
