// test/real/dd-trace.test.mjs exchanges headers and compares payloads with Datadog's tracer.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';
import { decode } from '@msgpack/msgpack';
import { defaultTextMapGetter, defaultTextMapSetter, metrics, ROOT_CONTEXT } from '@opentelemetry/api';
import { DataStreams, DataStreamsPropagator, getPathway } from 'otel-sketch/datastreams';
import { backend, diagnostics, scratch, setEnvironment } from '../support/harness.mjs';
import { captured, only } from '../support/sdk.mjs';

const HEADER = 'rtARjT7H1+7gn/Cq02Hgn/Cq02E=';
const PATHWAY = { hash: 17210443572488294574n, pathwayStart: 1677632342000, edgeStart: 1677632342000 };
const propagator = new DataStreamsPropagator();
const extract = (headers, from = ROOT_CONTEXT) => propagator.extract(from, headers, defaultTextMapGetter);

async function setUp(t, options, answer = () => [202]) {
  t.after(() => streams.shutdown());
  const { endpoint, requests } = await backend(t, answer);
  const streams = new DataStreams({
    service: 'service-1',
    env: 'env',
    primaryTag: 'd:1',
    endpoint,
    ...options,
  });
  return {
    streams,
    requests,
    payloads: () => requests.map(({ body }) => decode(body, { useBigInt64: true })),
  };
}

test("hashes and the header are those of Datadog's vectors", async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: PATHWAY.edgeStart });
  const { streams } = await setUp(t);
  const first = streams.checkpoint({}, ROOT_CONTEXT);
  const headers = {};
  propagator.inject(first, headers, defaultTextMapSetter);
  assert.deepEqual([getPathway(first), headers], [PATHWAY, { 'dd-pathway-ctx-base64': HEADER }]);

  const nodeAndParent = Buffer.from(BigUint64Array.of(9272613839978655432n, PATHWAY.hash).buffer);
  const expected = nodeAndParent.reduce(
    (hash, byte) => ((hash * 1099511628211n) % 2n ** 64n) ^ BigInt(byte),
    14695981039346656037n,
  );
  assert.equal(getPathway(streams.checkpoint({ type: 'kafka', partition: 3 }, first)).hash, expected);
});

test('both headers are read, as text or bytes, and a damaged one starts a new pathway', async (t) => {
  const raw = Buffer.from(HEADER, 'base64');
  for (const value of [HEADER, [HEADER], Buffer.from(HEADER)])
    assert.deepEqual(getPathway(extract({ 'dd-pathway-ctx-base64': value })), PATHWAY);
  for (const value of [raw, HEADER, Buffer.from(HEADER)])
    assert.deepEqual(getPathway(extract({ 'dd-pathway-ctx': value })), PATHWAY);
  const { streams } = await setUp(t);
  const carrying = extract({ 'dd-pathway-ctx': raw });
  const fresh = getPathway(streams.consume({}, { context: ROOT_CONTEXT })).hash;
  for (const value of ['', '!!', HEADER.slice(0, 20), '/'.repeat(40), 'A'.repeat(1e5), 5, null]) {
    assert.equal(
      getPathway(streams.consume({}, { headers: { 'dd-pathway-ctx-base64': value }, context: carrying }))
        .hash,
      fresh,
    );
  }
});

test('points enter a current and an origin bucket; only closed ones are sent, but for a flush', async (t) => {
  const START = 1_800_000_000_000;
  t.mock.timers.enable({ apis: ['Date', 'setInterval'], now: START + 8000 });
  const { streams, payloads, requests } = await setUp(t);
  const headers = {};
  streams.produce({ type: 'kafka', topic: 'orders' }, { headers });
  t.mock.timers.tick(5000);
  for (const _ of [1, 2]) streams.consume({ type: 'kafka', topic: 'orders', group: 'billing' }, { headers });
  for (const offset of ['41', 2n ** 40n, 7])
    streams.add({ type: 'commit', topic: 'orders', partition: 0, group: 'billing', offset });
  t.mock.timers.tick(5000);
  while (requests.length === 0) await new Promise(setImmediate);
  await streams.flush();

  assert.deepEqual(
    [requests[0].url, requests[0].headers['datadog-meta-lang']],
    ['/v0.1/pipeline_stats', 'javascript'],
  );
  assert.deepEqual(only(payloads()[0], 'Env Service PrimaryTag Lang'), {
    Env: 'env',
    Service: 'service-1',
    PrimaryTag: 'd:1',
    Lang: 'javascript',
  });
  const [closed, open] = payloads().map(({ Stats: [bucket, ...others] }) => ({
    ...only(bucket, 'Start Duration Backlogs'),
    points: bucket.Stats.map(({ TimestampType, EdgeTags }) => `${TimestampType} ${EdgeTags}`).sort(),
    others,
  }));
  const [sent, received] = [
    'direction:out,topic:orders,type:kafka',
    'direction:in,group:billing,topic:orders,type:kafka',
  ];
  const common = { Duration: 10_000_000_000n, others: [] };
  assert.deepEqual(closed, {
    ...common,
    Start: BigInt(START) * 1_000_000n,
    Backlogs: [],
    points: [`current ${sent}`, `origin ${received}`, `origin ${sent}`],
  });
  const Backlogs = [
    {
      Tags: ['consumer_group:billing', 'partition:0', 'topic:orders', 'type:kafka_commit'],
      Value: 2n ** 40n,
    },
  ];
  assert.deepEqual(open, {
    ...common,
    Start: BigInt(START + 10_000) * 1_000_000n,
    Backlogs,
    points: [`current ${received}`],
  });
});

test("Datadog's variables are read, and the OTel resource where they are missing", async (t) => {
  const { port, requests } = await backend(t, () => [202]);
  const send = async (variables, options) => {
    setEnvironment(t, variables);
    const streams = new DataStreams(options);
    streams.produce({ type: 'x' });
    await streams.shutdown();
    return only(decode(requests.at(-1).body), 'Service Env');
  };
  const ofOtel = {
    DD_AGENT_HOST: '127.0.0.1',
    DD_TRACE_AGENT_PORT: port,
    OTEL_SERVICE_NAME: 'otel',
    OTEL_RESOURCE_ATTRIBUTES: 'deployment.environment.name=test',
  };
  assert.deepEqual(await send(ofOtel), { Service: 'otel', Env: 'test' });
  assert.deepEqual(await send({}, { resource: { attributes: { 'service.name': 'given' } } }), {
    Service: 'given',
    Env: 'test',
  });
  assert.deepEqual(await send({ DD_SERVICE: 'dd', DD_ENV: 'prod' }), { Service: 'dd', Env: 'prod' });

  const socket = join(scratch(t), 'apm.socket');
  const agent = createServer((_, response) => response.writeHead(202, { connection: 'close' }).end()).listen(
    socket,
  );
  t.after(() => agent.close());
  await Promise.all([once(agent, 'request'), send({ DD_TRACE_AGENT_URL: `unix://${socket}` })]);
  assert.equal(requests.length, 3);
});

test('disabled, every call is harmless; enabled, a bad one is counted', async (t) => {
  diagnostics();
  setEnvironment(t, { DD_DATA_STREAMS_ENABLED: 'false' });
  const [off, on] = [await setUp(t), await setUp(t, { enabled: true })];
  const headers = {};
  assert.equal(off.streams.produce({ type: 'x' }, { headers, context: ROOT_CONTEXT }), ROOT_CONTEXT);
  for (const { streams } of [off, on]) {
    for (const item of [null, { offset: 'x' }, { hash: 1, parentHash: 0n }]) streams.add(item);
    await streams.flush();
  }
  assert.deepEqual(
    [headers, off.requests, off.streams.stats(), on.streams.stats().datadog.dropped.invalid],
    [{}, [], {}, 3],
  );
});

test('a failed flush is counted, and retried', async (t) => {
  diagnostics();
  const { provider, flush } = captured(t);
  metrics.setGlobalMeterProvider(provider);
  t.after(() => metrics.disable());
  const { streams } = await setUp(t, {}, (_, n) => [n < 2 ? 503 : 202]);
  streams.produce({ type: 'x' });
  await streams.flush();
  assert.deepEqual(only((await flush())[0], 'name sum'), {
    name: 'datadog.datastreams.aggregator.flush_errors.count',
    sum: 2,
  });
});

test('the same latencies go to any sink, with no agent', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: 1_800_000_000_000 });
  const seen = [];
  const streams = new DataStreams({
    sinks: [{ name: 'own', send: ({ aggregates }) => seen.push(...aggregates) }],
  });
  let context = streams.produce({ topic: 'a' });
  for (const topic of ['a', 'b:c']) {
    t.mock.timers.tick(1500);
    context = streams.consume({ topic }, { context });
  }
  await streams.shutdown();
  assert.deepEqual(
    seen.slice(-2).map(({ name, unit, sum }) => [name, unit, sum]),
    [
      ['datastreams.pathway.latency', 's', 3],
      ['datastreams.edge.latency', 's', 1.5],
    ],
  );
  assert.deepEqual(seen.at(-1).attributes, {
    direction: 'in',
    'pathway.hash': String(getPathway(context).hash),
    topic: 'b:c',
  });
  assert.deepEqual([seen.length, Object.keys(streams.stats())], [6, ['own']]);
});
