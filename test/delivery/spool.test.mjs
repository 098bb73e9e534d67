import assert from 'node:assert/strict';
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { dattssSink, statsumSink } from 'otel-sketch';
import { faultyProxy } from '../support/faults.mjs';
import {
  ACCEPTED,
  backend,
  freePort,
  ROOT,
  receiver,
  run,
  scratch,
  script,
  start,
  until,
} from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { times } from '../support/random.mjs';
import { captured, instrumented, only } from '../support/sdk.mjs';

const filesIn = (folder, ending = '.batch') =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name))
    .sort();

const app = (body) =>
  script(`
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    const reader = new SketchMetricReader({ exportIntervalMillis: 3600000 });
    const counter = new MeterProvider({ readers: [reader] }).getMeter('app').createCounter('jobs');
    const flush = (timeoutMillis = 30) => reader.forceFlush({ timeoutMillis }).catch(() => {});
    ${body}`);
const environment = (spoolDir, endpoint, more) => ({
  OTEL_EXPORTER_SKETCH_SPOOL_DIR: spoolDir,
  OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint,
  OTEL_METRIC_EXPORT_TIMEOUT: '30000',
  ...more,
});
const STAY = `console.log('ready'); setInterval(() => {}, 1000);`;

/** Leaves one spooled batch for each value, for the sink that `captured` has. */
async function leave(t, spoolDir, values, options) {
  const setup = captured(t, { spoolDir, sinkOptions: { send: () => assert.fail('down') }, ...options });
  for (const value of values) {
    setup.meter.createCounter('jobs').add(value);
    await setup.reader.forceFlush({ timeoutMillis: 20 }).catch(() => {});
  }
  await assert.rejects(setup.provider.shutdown(), /not delivered/);
  return setup;
}

test('after kill -9 in an outage, the next start sends it all, merged batches too, and no credential is stored', async (t) => {
  const [spoolDir, port] = [scratch(t), await freePort()];
  const env = environment(spoolDir, `127.0.0.1:${port}`, {
    OTEL_EXPORTER_SKETCH_TOKEN: 'hush-hush',
    OTEL_RESOURCE_ATTRIBUTES: 'process.command_args=hush',
  });
  const first = start(t, app(`for (let n = 1; n <= 130; n++) { counter.add(n); await flush(5); } ${STAY}`), {
    env,
  });
  await first.printed(/ready/);
  await until(() => filesIn(spoolDir, '-130.batch').length === 1);
  first.child.kill('SIGKILL');
  await first.ended;
  for (const file of filesIn(spoolDir)) assert.doesNotMatch(file + readFileSync(file, 'latin1'), /hush/);

  const { query } = await receiver(t, { port });
  assert.equal((await run(t, app('await reader.shutdown();'), { env })).code, 0);
  assert.deepEqual(only((await query('jobs'))[0], 'count sum'), { count: 130, sum: (130 * 131) / 2 });
  assert.deepEqual(readdirSync(spoolDir), []);
});

test('a request that was applied when the process died is resent with its id, and counts once', async (t) => {
  const { url, query } = await receiver(t);
  const faults = ['hung applied'];
  const proxy = await faultyProxy(url, () => faults.shift() ?? 'none');
  t.after(proxy.close);
  const env = environment(scratch(t), proxy.endpoint, { OTEL_EXPORTER_SKETCH_SINKS: 'dattss' });
  const first = start(t, app(`counter.add(5); await flush(); ${STAY}`), { env });
  await until(async () => (await query('jobs')).length === 1);
  first.child.kill('SIGKILL');
  await first.ended;
  const { stdout } = await run(
    t,
    app('await reader.shutdown(); console.log(reader.stats().dattss.delivered);'),
    { env },
  );
  assert.deepEqual([stdout, (await query('jobs'))[0].sum], ['1\n', 5]);
});

test('to a backend that does not deduplicate, it is uncertain, and the rest of its batch is sent', async (t) => {
  const { endpoint, requests } = await backend(t, (_, n) => (n === 1 ? undefined : ACCEPTED));
  const spoolDir = scratch(t);
  const env = environment(spoolDir, endpoint, { OTEL_EXPORTER_SKETCH_SINKS: 'dattss' });
  const first = start(
    t,
    app(`for (let id = 0; id < 1100; id++) counter.add(1, { id }); await flush(); ${STAY}`),
    { env },
  );
  await until(() => requests.length === 2);
  first.child.kill('SIGKILL');
  await first.ended;
  const { provider, stats } = instrumented(t, { spoolDir, sinks: [dattssSink({ endpoint })] });
  await assert.rejects(provider.forceFlush(), /500 points may not have arrived/);
  assert.deepEqual(only(stats().dattss, 'delivered uncertain'), { delivered: 100, uncertain: 500 });
  assert.equal(total(requests.map((request) => request.json().prt.c.length)), 1100);
});

test('processes that share a folder send nothing twice, and leave a live process its own', async (t) => {
  let isUp = false;
  const { endpoint, requests } = await backend(t, () => (isUp ? ACCEPTED : [503]));
  const spoolDir = scratch(t);
  const env = environment(spoolDir, endpoint, { OTEL_EXPORTER_SKETCH_SINKS: 'dattss' });
  const earlier = times(4, (n) =>
    start(t, app(`counter.add(${10 ** n}); await flush(500); ${STAY}`), { env }),
  );
  for (const { printed } of earlier) await printed(/ready/);
  await until(
    () => filesIn(spoolDir, '-0.batch').length === 4 && earlier.every(({ child }) => child.kill('SIGSTOP')),
  );
  for (const { child, ended } of earlier.slice(1)) await (child.kill('SIGKILL') && ended);
  const uncertain = filesIn(spoolDir, '-1.batch');
  for (const file of uncertain) renameSync(file, file.replace(/1\.batch$/, '0.batch'));

  isUp = true;
  const sent = () =>
    total(
      requests
        .filter(({ status }) => status === 200)
        .flatMap((request) => request.json().prt.c.map(({ sum }) => sum)),
    );
  await Promise.all(times(4, () => run(t, app('await reader.shutdown();'), { env })));
  assert.deepEqual([sent(), filesIn(spoolDir).length], [1110, 1]);
});

test('a folder from another machine is taken once its lease has run out', async (t) => {
  const spoolDir = scratch(t);
  await leave(t, spoolDir, [7]);
  const [name] = readdirSync(spoolDir);
  const foreign = join(spoolDir, name.replace('free-0-0', 'elsewhere-1-1'));
  renameSync(join(spoolDir, name), foreign);
  assert.deepEqual(await captured(t, { spoolDir }).flush(), []);
  utimesSync(foreign, new Date(0), new Date(0));
  assert.equal((await captured(t, { spoolDir }).flush())[0].sum, 7);
});

for (const [what, frozenMillis, expected] of [
  ['deleted is written again', 0, [1]],
  ['taken while its owner was frozen is not sent by that owner', 60_000, []],
]) {
  test(`a folder that was ${what}`, async (t) => {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    const [spoolDir, sums] = [scratch(t), []];
    let isUp = false;
    const send = ({ aggregates }) => (isUp ? sums.push(aggregates[0].sum) : assert.fail('down'));
    const { meter, reader } = captured(t, { spoolDir, sinkOptions: { send } });
    meter.createCounter('jobs').add(1);
    await reader.forceFlush({ timeoutMillis: 30 }).catch(() => {});
    await until(() => filesIn(spoolDir, '-0.batch').length === 1);
    rmSync(dirname(filesIn(spoolDir)[0]), { recursive: true });
    t.mock.timers.tick(frozenMillis);
    isUp = true;
    await reader.forceFlush();
    assert.deepEqual(sums, expected);
  });
}

test('a torn or foreign file is set aside with a warning, and the others are sent in order', async (t) => {
  const spoolDir = scratch(t);
  assert.equal((await leave(t, spoolDir, [1, 2, 3])).stats().capture.dropped.shutdown, 0);
  const [, torn] = filesIn(spoolDir);
  truncateSync(torn, statSync(torn).size - 9);
  writeFileSync(join(dirname(torn), '9-9.batch'), 'otel-sketch spool 99\n');
  writeFileSync(join(dirname(torn), 'notes.txt'), 'hello');
  const { flush, errors, meter } = captured(t, { spoolDir });
  meter.createCounter('jobs').add(4);
  assert.deepEqual(
    (await flush()).map(({ sum }) => sum),
    [1, 3, 4],
  );
  assert.deepEqual(
    errors.map((error) => error.split('aside: ')[1]),
    ['it is torn', 'it is no spool file of version 1 or 2', 'it is no spool file'],
  );
  assert.equal(filesIn(spoolDir, '.bad').length, 3);
});

test('it keeps to its size limit, and what does not fit is counted at shutdown', async (t) => {
  const spoolDir = scratch(t);
  const { errors, stats } = await leave(
    t,
    spoolDir,
    times(8, () => 1),
    { maxSpoolBytes: 2000 },
  );
  const sizes = filesIn(spoolDir).map((file) => statSync(file).size);
  assert.ok(sizes.length > 0 && total(sizes) <= 2000);
  assert.equal(stats().capture.dropped.shutdown, 8 - sizes.length);
  assert.match(errors.join(), /at its limit of 2000 bytes/);
});

test('a disk that takes no more, or a folder that cannot be made, breaks nothing else', async (t) => {
  const { url, query } = await receiver(t);
  const env = environment(scratch(t), url);
  const limited = [
    '-c',
    'ulimit -f 0; exec "$0" "$@"',
    process.execPath,
    ...app('counter.add(2); await reader.shutdown();'),
  ];
  const { code, stderr } = await run(t, limited, { command: 'sh', env });
  assert.match(stderr, /cannot use the spool.*EFBIG/);
  const { meter, provider, errors } = instrumented(t, {
    spoolDir: join(ROOT, 'package.json', 'spool'),
    sinks: [statsumSink({ endpoint: url })],
  });
  meter.createCounter('jobs').add(3);
  await provider.shutdown();
  assert.match(errors[0], /cannot use the spool.*ENOTDIR/);
  assert.deepEqual([code, (await query('jobs'))[0].sum], [0, 5]);
});

test('a spool of version 1 still opens', async (t) => {
  const spoolDir = join(scratch(t), 'spool');
  mkdirSync(spoolDir);
  cpSync(join(ROOT, 'test/fixtures/spool-v1'), spoolDir, { recursive: true });
  const [histogram, counter] = await captured(t, { spoolDir }).flush();
  assert.deepEqual(only(histogram, 'name unit attributes count sum'), {
    name: 'wait',
    unit: 's',
    attributes: { route: '/' },
    count: 3,
    sum: 7,
  });
  assert.deepEqual([histogram.sketch.quantile(1), counter.name, counter.sum], [4, 'jobs', 5]);
});

test('a spool of version 2 still opens', async (t) => {
  const spoolDir = join(scratch(t), 'spool');
  cpSync(join(ROOT, 'test/fixtures/spool-v2'), spoolDir, { recursive: true });
  const { flush, batches } = captured(t, { spoolDir });
  const [histogram, counter, level] = await flush();
  assert.deepEqual(only(histogram, 'name unit attributes count max'), {
    name: 'wait',
    unit: 's',
    attributes: { route: '/' },
    count: 4,
    max: 1e300,
  });
  assert.ok(Math.abs(histogram.sketch.quantile(0.5) - 2) < 0.02);
  assert.deepEqual([counter.name, counter.sum, level.name, level.last], ['jobs', 5, 'open', 3]);
  assert.deepEqual(
    batches.map(({ source }) => source.hasEnded),
    [undefined, true],
  );
});
