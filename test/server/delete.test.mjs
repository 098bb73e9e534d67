import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { countAt, DELTA_COUNTER, folded, MINUTE, NOON, postOtlp } from '../support/bodies.mjs';
import { CLI, call, clientOf, receiver, run, sharedClock, until } from '../support/harness.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';

const remove = (t, url, ...words) => run(t, [CLI, 'delete', '--endpoint', url, ...words]);

/** Each host records its number for `/a`, and ten times that for `/b`, into `wait` and `other`. */
async function record(t, sink, hosts = [1, 2, 4]) {
  for (const host of hosts) {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': `web-${host}` });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink(sink)], resource });
    for (const name of ['wait', 'other']) {
      meter.createHistogram(name).record(host, { route: '/a' });
      meter.createHistogram(name).record(10 * host, { route: '/b' });
    }
    await provider.shutdown();
  }
}

const sums = async ({ query }, name, parameters) => (await query(name, parameters)).map(({ sum }) => sum);

test('a metric is gone from every route, folded or not, and comes back only with new values', async (t) => {
  const server = await receiver(t);
  await record(t, { endpoint: server.url });
  await folded(server.url);
  await record(t, { endpoint: server.url });
  assert.match((await remove(t, server.url, 'wait')).stdout, /^Deleted \d+ stored points/);

  assert.deepEqual([await sums(server, 'wait', { from: '-30d' }), await sums(server, 'other')], [[], [154]]);
  assert.deepEqual((await server.get('series', { name: 'wait' })).series, []);
  assert.doesNotMatch((await call(`${server.url}/metrics`, 'GET')).text, /^wait/m);
  assert.deepEqual((await server.get('names')).names, ['other']);
  assert.match((await remove(t, server.url, 'wait')).stdout, /^Nothing/);
  await record(t, { endpoint: server.url }, [8]);
  assert.deepEqual(await sums(server, 'wait'), [88]);
  assert.deepEqual((await server.get('names')).names, ['other', 'wait']);
});

test('series are deleted by attribute, and a host is taken out of the merged percentiles too', async (t) => {
  const server = await receiver(t);
  await record(t, { endpoint: server.url });
  await remove(t, server.url, 'wait', '--where', 'host.name=*-4', '--where', 'route!=/a');
  for (const from of ['-1h', '-2d', '-30d']) {
    const [{ sum, max }] = await server.query('wait', { from });
    assert.deepEqual(
      [sum, max, await sums(server, 'wait', { from, by: 'host.name' })],
      [37, 20, [11, 22, 4]],
    );
  }
  await remove(t, server.url, 'wait', '--where', 'route=/a');
  assert.deepEqual(
    [await sums(server, 'wait'), await sums(server, 'wait', { by: 'host.name' })],
    [[30], [10, 20]],
  );
  assert.deepEqual((await server.get('names')).names, ['other', 'wait']);
});

test('a condition on an attribute that is not kept deletes nothing, and a query warns of it', async (t) => {
  const server = await receiver(t);
  for (const [id, value] of Object.entries({ a: 1, b: 1000 })) {
    const resource = { 'service.instance.id': id, 'k8s.pod.name': id };
    await postOtlp(server.url, 'c', 'sum', DELTA_COUNTER, [{ asDouble: value }], resource);
    await postOtlp(server.url, 'g', 'gauge', {}, [{ asDouble: value }], resource);
  }
  const removed = (name, where) =>
    call(`${server.url}/api/v1/series?${new URLSearchParams({ name, where })}`, 'DELETE');
  for (const where of ['service.instance.id!=b', 'service.instance.id=a', 'k8s.pod.name!=b', 'host.name=']) {
    const { status, text } = await removed('c', where);
    assert.deepEqual([status, /Nothing was deleted/.test(text)], [400, true], where);
  }
  assert.deepEqual(await sums(server, 'c'), [1001]);
  const key = 'service.instance.id';
  for (const asked of [{ where: `${key}=a` }, { where: `${key}!=b` }, { by: key }]) {
    assert.match(
      String((await server.get('query', { name: 'c', ...asked })).warnings),
      /keep service.instance.id only/,
    );
    assert.equal((await server.get('query', { name: 'g', ...asked })).warnings, undefined);
  }
  await removed('g', `${key}!=b`);
  assert.deepEqual(await sums(server, 'g'), [1000]);
});

test('an overflow series is spared by a condition on what it has lost, and a query warns of it', async (t) => {
  const server = await receiver(t, { maxSeries: 1 });
  await countAt(server.url, 'c', Date.now(), 1, { route: '/a' });
  await countAt(server.url, 'c', Date.now(), 10, { route: '/b' });
  for (const asked of [{ where: 'route=/b' }, { by: 'route' }])
    assert.match(
      String((await server.get('query', { name: 'c', ...asked })).warnings),
      /overflow series.*route/,
    );
  await call(`${server.url}/api/v1/series?name=c&where=route!=/b`, 'DELETE');
  assert.deepEqual(await sums(server, 'c'), [10]);
  await call(`${server.url}/api/v1/series?name=c&where=otel.metric.overflow=true`, 'DELETE');
  assert.deepEqual(await sums(server, 'c'), []);
});

test("windows whose hosts are no longer kept apart keep the other hosts' values", async (t) => {
  const clock = sharedClock(t, NOON);
  const server = await receiver(t, { hostRetention: '1h' });
  await record(t, { endpoint: server.url });
  await folded(server.url);
  clock.set(NOON + 240 * MINUTE);
  await record(t, { endpoint: server.url });
  const { stdout } = await remove(t, server.url, 'wait', '--where', 'host.name=web-4');
  assert.match(stdout, /3 windows are older than --host-retention/);
  assert.deepEqual(await sums(server, 'wait', { from: '-5h', step: '1h' }), [77, 33]);
});

test('only a token to delete with deletes, in its own project, and it does nothing else', async (t) => {
  const env = { JWT_SECRET_KEY: 'hush-hush' };
  const { url } = await receiver(t, { secret: env.JWT_SECRET_KEY });
  const tokenFor = async (...flags) =>
    (await run(t, [CLI, 'token', '--project', ...flags], { env })).stdout.trim();
  const [write, read] = [await tokenFor('shop'), await tokenFor('shop', '--read')];
  const [deletes, foreign] = [await tokenFor('shop', '--delete'), await tokenFor('other', '--delete')];
  await record(t, { endpoint: url, project: 'shop', token: write }, [1]);

  for (const [token, status] of [
    ['', 401],
    [write, 403],
    [read, 403],
    [foreign, 403],
  ]) {
    const { code, stderr } = await remove(t, url, 'wait', '--project', 'shop', `--token=${token}`);
    assert.deepEqual([code, stderr.match(/answered (\d+)/)[1]], [1, String(status)]);
  }
  assert.deepEqual(await sums(clientOf(url, read), 'wait'), [11]);
  await assert.rejects(clientOf(url, deletes).query('wait'), /403/);
  const written = await call(`${url}/v1/project/shop`, 'POST', {}, { authorization: `Bearer ${deletes}` });
  assert.equal(written.status, 403);

  await run(t, [CLI, 'delete', 'wait', '--endpoint', url], { env: { OTEL_SKETCH_TOKEN: deletes } });
  assert.deepEqual(await sums(clientOf(url, read), 'wait'), []);
});

test('a mistyped condition deletes nothing', async (t) => {
  const server = await receiver(t);
  await countAt(server.url, 'jobs', Date.now(), 5, { queue: 'mail' });
  for (const words of [[], ['jobs', 'queue=sms'], ['jobs', '--where', 'queue'], ['jobs', '--where', '']])
    assert.equal((await remove(t, server.url, ...words)).code, 2);
  assert.equal((await call(`${server.url}/api/v1/series?name=jobs&queue=sms`, 'DELETE')).status, 400);
  assert.deepEqual(await sums(server, 'jobs'), [5]);
});

test('an id with leading zeros is not the number that it looks like', async (t) => {
  const server = await receiver(t);
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })] });
  meter.createCounter('jobs').add(1, { id: '007' });
  meter.createCounter('jobs').add(20, { id: 7 });
  await provider.shutdown();
  await remove(t, server.url, 'jobs', '--where', 'id=007');
  assert.deepEqual(await sums(server, 'jobs'), [20]);
  assert.match(
    (await server.get('query', { name: 'jobs', where: 'id==7' })).warnings[0],
    /part of the key or the pattern/,
  );
});

test("deleting a host leaves another's late data to be forwarded, once", async (t) => {
  const [clock, sums] = [sharedClock(t, NOON + MINUTE), []];
  const keeper = { name: 'keeper', send: ({ aggregates }) => sums.push(...aggregates.map(({ sum }) => sum)) };
  const { url } = await receiver(t, { forward: [keeper], forwardNames: 'otel' });
  await folded(url);
  const send = async (amounts) => {
    for (const [host, amount] of Object.entries(amounts))
      await countAt(url, 'jobs', NOON + 30_000, amount, { 'host.name': host });
  };
  await send({ a: 1, b: 100 });
  clock.set(NOON + 6 * MINUTE);
  await until(() => sums.length === 1);
  await send({ a: 2, b: 200 });
  await remove(t, url, 'jobs', '--where', 'host.name=b');
  clock.set(NOON + 11 * MINUTE);
  await until(() => sums.length === 2);
  assert.deepEqual(sums, [101, 2]);
});
