// Requests within the limit on a body, which take much memory or time to decode.
import { gzipSync } from 'node:zlib';
import { encode } from '@msgpack/msgpack';
import { otlpBody } from './bodies.mjs';
import { exponentialPointOf, field, PROTOBUF } from './protobuf.mjs';
import { times } from './random.mjs';

const BYTES = 8_000_000;
const MSGPACK = { 'content-type': 'application/msgpack' };
const SKETCHES = { 'content-type': 'application/vnd.otel-sketch.v2+msgpack' };

const otlp = (body, headers) => ({ method: 'POST', path: '/v1/metrics', body, headers });
const statsum = (body, headers) => ({ method: 'POST', path: '/v1/project/default', body, headers });
const repeated = (hex, bytes = BYTES) => Buffer.alloc(bytes, hex, 'hex');
const listOf = (item) => `[${`${item},`.repeat(BYTES / (item.length + 1))}${item}]`;
const zipped = ({ body, headers, ...rest }) => ({
  ...rest,
  body: gzipSync(body, { level: 1 }),
  headers: { ...headers, 'content-encoding': 'gzip' },
});

/** A MessagePack array of one byte, many times. */
function packedList(hex) {
  const head = Buffer.of(0xdd, 0, 0, 0, 0);
  head.writeUInt32BE(BYTES, 1);
  return Buffer.concat([head, repeated(hex)]);
}

/** 7,000 points of 1,000 buckets. `sender` tells requests apart. */
export function manyBuckets(sender, aggregationTemporality) {
  const points = times(7000, (id) => ({
    count: 1000,
    scale: 6,
    attributes: { id: String(id) },
  }));
  const { dataPoints } = otlpBody('', 'data', {}, points).resourceMetrics[0].scopeMetrics[0].metrics[0].data;
  const buckets = field(8, field(2, repeated('01', 1000)));
  const encodedPoints = dataPoints.map((point) => field(1, exponentialPointOf(point), buckets));
  const metric = field(
    2,
    field(1, `wide${sender}`),
    field(10, Buffer.concat(encodedPoints), Buffer.of(0x10, aggregationTemporality)),
  );
  const resource = field(1, field(1, field(1, 'service.name'), field(2, field(1, `sender${sender}`))));
  return otlp(field(1, resource, field(2, metric)), PROTOBUF);
}

/** Each makes a request, zipped. */
export const HEAVY = Object.fromEntries(
  Object.entries({
    'spaces past the limit': () => statsum(Buffer.alloc(3 * BYTES, ' ')),
    'empty resources in protobuf': () => otlp(repeated('0a00'), PROTOBUF),
    'empty points in protobuf': () =>
      otlp(field(1, field(2, field(2, field(1, 'g'), field(5, repeated('0a00', 100_000))))), PROTOBUF),
    'attributes of one point in protobuf': () =>
      otlp(field(1, field(2, field(2, field(1, 'g'), field(5, field(1, repeated('3a00', 2e6)))))), PROTOBUF),
    'empty objects in JSON': () => otlp(`{"resourceMetrics":${listOf('{}')}}`),
    'keys in JSON': () => statsum(`{${times(700_000, (n) => `"k${n.toString(36)}":0`)}}`),
    'values in JSON': () => statsum(`{"measures":[{"k":"m","v":${listOf('1')}}]}`),
    'counters in JSON': () => statsum(`{"counters":${listOf('{"k":"c"}')}}`),
    'empty arrays in MessagePack': () => statsum(packedList('90'), MSGPACK),
    'values in MessagePack': () =>
      statsum(
        Buffer.concat([encode({ measures: [{ k: 'm', v: null }] }).subarray(0, -1), packedList('01')]),
        MSGPACK,
      ),
    'points in a batch': () => {
      const integers = Buffer.concat([Buffer.of(0, 0, 1, 0), repeated('00', 3e6)]);
      const batch = { version: 2, metrics: [[1e6 + 1, 'counter', 'c']], integers, floats: Buffer.alloc(16) };
      return statsum(encode(batch), SKETCHES);
    },
    'empty arrays for DaTtSs': () => ({ method: 'PUT', path: '/agg', body: `{"prt":{"c":${listOf('[]')}}}` }),
  }).map(([name, make]) => [name, () => zipped(make())]),
);
