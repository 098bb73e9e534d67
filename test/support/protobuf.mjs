// OTLP's protobuf by hand, from the field numbers in opentelemetry-proto, for what no SDK would send.

function varint(value) {
  const bytes = [];
  for (let rest = BigInt.asUintN(64, BigInt(value)); ; rest >>= 7n) {
    if (rest < 128n) return Buffer.from([...bytes, Number(rest)]);
    bytes.push(Number(rest & 127n) | 128);
  }
}

const eightBytes = (write) => (value) => {
  const bytes = Buffer.alloc(8);
  write(bytes, value);
  return bytes;
};
const double = eightBytes((bytes, value) => bytes.writeDoubleLE(Number(value)));
const fixed = eightBytes((bytes, value) => bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value))));

export function field(id, ...parts) {
  const body = Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part) : part)));
  return Buffer.concat([varint(id * 8 + 2), varint(body.length), body]);
}

const as = (wireType, encode) => (id) => (value) => Buffer.concat([varint(id * 8 + wireType), encode(value)]);
const [INT, DOUBLE, FIXED] = [as(0, varint), as(1, double), as(1, fixed)];
const SINT = as(0, (value) => varint(value < 0 ? -2 * value - 1 : 2 * value));
const TEXT = (id) => (text) => field(id, text);
const packed = (id, encode) => (values) => field(id, Buffer.concat(values.map(encode)));
const encoded = (fields, value) =>
  Buffer.concat(
    Object.entries(value).flatMap(([key, each]) => (each === undefined ? [] : fields[key](each))),
  );
const one = (id, fields) => (value) => field(id, encoded(fields, value));
const many = (id, fields) => (values) => Buffer.concat(values.map(one(id, fields)));

const attributes = (id) => many(id, { key: TEXT(1), value: one(2, { stringValue: TEXT(1) }) });
const timed = { startTimeUnixNano: FIXED(2), timeUnixNano: FIXED(3) };
const summed = { ...timed, count: FIXED(4), sum: DOUBLE(5), flags: INT(10) };
const buckets = (id) => one(id, { offset: SINT(1), bucketCounts: packed(2, varint) });
const data = (id, point) =>
  one(id, { dataPoints: many(1, point), aggregationTemporality: INT(2), isMonotonic: INT(3) });
const ID = (id) => (hex) => field(id, Buffer.from(hex, 'hex'));
const EXEMPLAR = {
  timeUnixNano: FIXED(2),
  asDouble: DOUBLE(3),
  spanId: ID(4),
  traceId: ID(5),
  asInt: FIXED(6),
};
/** A text stands for a damaged one. */
const exemplars = (id) => (values) =>
  Buffer.concat(values.map((each) => field(id, typeof each === 'string' ? each : encoded(EXEMPLAR, each))));
const NUMBER = { ...timed, asDouble: DOUBLE(4), asInt: FIXED(6), attributes: attributes(7), flags: INT(8) };
const EXPONENTIAL = {
  ...summed,
  attributes: attributes(1),
  scale: SINT(6),
  zeroCount: FIXED(7),
  positive: buckets(8),
  negative: buckets(9),
  min: DOUBLE(12),
  max: DOUBLE(13),
  zeroThreshold: DOUBLE(14),
  exemplars: exemplars(11),
};
const METRIC = {
  name: TEXT(1),
  description: TEXT(2),
  gauge: data(5, NUMBER),
  sum: data(7, NUMBER),
  histogram: data(9, {
    ...summed,
    bucketCounts: packed(6, fixed),
    explicitBounds: packed(7, double),
    exemplars: exemplars(8),
    attributes: attributes(9),
    min: DOUBLE(11),
    max: DOUBLE(12),
  }),
  exponentialHistogram: data(10, EXPONENTIAL),
};
const REQUEST = {
  resourceMetrics: many(1, {
    resource: one(1, { attributes: attributes(1) }),
    scopeMetrics: many(2, { scope: one(1, { name: TEXT(1) }), metrics: many(2, METRIC) }),
  }),
};

export const PROTOBUF = { 'content-type': 'application/x-protobuf' };

/** Takes a request in the shape of OTLP's JSON. */
export const protobufOf = (request) => encoded(REQUEST, request);
export const exponentialPointOf = (point) => encoded(EXPONENTIAL, point);
