// test/real/otlp.test.mjs checks the bodies against the official definitions.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { otlpSink } from 'otel-sketch';
import { decodeMessage } from '../../dist/encoding/otlp-schema.js';
import { backend, diagnostics, setEnvironment } from '../support/harness.mjs';
import { instrumented, only } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

const PROTOBUF = { 'content-type': 'application/x-protobuf' };
const OK = [200, '', PROTOBUF];
/** A field of bytes or of a message, shorter than 128 bytes. */
const field = (number, bytes) =>
  Buffer.concat([Buffer.from([number * 8 + 2, bytes.length]), Buffer.from(bytes)]);

async function sendThree(t, answer, options) {
  const { endpoint, requests } = await backend(t, answer);
  const { meter, provider, stats, errors } = instrumented(t, { sinks: [otlpSink({ endpoint, ...options })] });
  for (const id of [1, 2, 3]) meter.createCounter('c').add(1, { id });
  await provider.forceFlush().catch(() => {});
  return { requests, errors, stats: stats().otlp };
}

test('a partial success is counted and reported, and not resent', async (t) => {
  const partial = field(1, Buffer.concat([Buffer.from([8, 2]), field(2, 'too old')]));
  const { requests, errors, stats } = await sendThree(t, () => [200, partial, PROTOBUF]);
  assert.deepEqual([requests.length, stats.delivered, stats.dropped.refused], [1, 1, 2]);
  assert.match(errors[0], /dropped 2 points: the backend rejected them \(too old\)/);
});

test("a refusal's Status is read, and a web page is no success", async (t) => {
  const { errors } = await sendThree(t, (_, n) =>
    n === 0 ? [200, '<html>'] : [400, field(2, 'bad unit'), PROTOBUF],
  );
  assert.match(errors.join(), /not the protocol's reply.*400 \(bad unit\)/);
});

test('what may have arrived is resent if it is cumulative, and uncertain if it is a delta', async (t) => {
  const answer = (_, n) => (n === 0 ? [502] : OK);
  const cumulative = await sendThree(t, answer);
  assert.deepEqual(
    [cumulative.stats.delivered, cumulative.requests[1].body],
    [3, cumulative.requests[0].body],
  );
  assert.deepEqual(
    only((await sendThree(t, answer, { temporality: 'delta' })).stats, 'delivered uncertain'),
    { delivered: 0, uncertain: 3 },
  );
});

test("OTel's OTLP variables are honoured", async (t) => {
  const { endpoint, requests } = await backend(t, () => OK);
  const send = async (variables) => {
    setEnvironment(t, variables);
    const { meter, provider } = instrumented(t, {});
    meter.createCounter('c').add(1);
    await provider.forceFlush();
    const { url, headers } = requests.at(-1);
    return [url, headers['content-encoding'], headers.a, headers.b];
  };
  const warnings = diagnostics();
  const general = {
    OTEL_EXPORTER_SKETCH_SINKS: 'otlp',
    OTEL_EXPORTER_OTLP_ENDPOINT: `${endpoint}/base/`,
    OTEL_EXPORTER_OTLP_HEADERS: 'a=1,b=2',
  };
  assert.deepEqual(await send(general), ['/base/v1/metrics', 'gzip', '1', '2']);
  const forMetrics = {
    OTEL_EXPORTER_OTLP_METRICS_ENDPOINT: `${endpoint}/exactly`,
    OTEL_EXPORTER_OTLP_METRICS_HEADERS: 'b=3',
    OTEL_EXPORTER_OTLP_COMPRESSION: 'none',
    OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE: 'LowMemory',
  };
  assert.deepEqual([await send(forMetrics), warnings], [['/exactly', undefined, '1', '3'], []]);
  assert.equal(
    (await send({ OTEL_EXPORTER_SKETCH_OTLP_ENDPOINT: endpoint, OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }))[0],
    '/v1/metrics',
  );
  assert.match(warnings[0], /OTEL_EXPORTER_OTLP_PROTOCOL must be .*http\/protobuf/);
});

const histogramOf = ({ body }) =>
  decodeMessage('Request', body).resourceMetrics[0].scopeMetrics[0].metrics[0].exponentialHistogram
    .dataPoints[0];

for (const temporality of ['cumulative', 'delta']) {
  test(`${temporality}: each exemplar is sent once`, async (t) => {
    const { endpoint, requests } = await backend(t, () => OK);
    const { meter, provider } = instrumented(t, { sinks: [otlpSink({ endpoint, temporality })] });
    for (const [value, context] of [[9, inSpan(1)], [], [5, inSpan(2)], [4]]) {
      if (value) meter.createHistogram('h').record(value, {}, context);
      await provider.forceFlush();
    }
    const hex = (base64) => Buffer.from(base64, 'base64').toString('hex');
    const sent = requests
      .flatMap((request) => histogramOf(request).exemplars ?? [])
      .map((base64) => decodeMessage('Exemplar', Buffer.from(base64, 'base64')))
      .map(({ asDouble, traceId, spanId }) => ({ asDouble, traceId: hex(traceId), spanId: hex(spanId) }));
    assert.deepEqual(sent, [
      { asDouble: 9, ...idsOf(1) },
      { asDouble: 5, ...idsOf(2) },
    ]);
  });
}

test('maxBuckets lowers the scale no further than it must, and each value stays in its bucket', async (t) => {
  const { endpoint, requests } = await backend(t, () => OK);
  const { meter, provider } = instrumented(t, { sinks: [otlpSink({ endpoint, maxBuckets: 160 })] });
  const values = [0.003, 0.7, 0.7, 90];
  for (const value of values) meter.createHistogram('h').record(value);
  await provider.forceFlush();
  const { scale, positive } = histogramOf(requests[0]);
  const buckets = positive.bucketCounts.flatMap((count, at) => Array(count).fill(positive.offset + at));
  assert.deepEqual([scale, buckets], [3, values.map((value) => Math.ceil(Math.log2(value) * 8) - 1)]);
});
