// Reads Prometheus's formats by hand, from their descriptions and the field numbers of `io.prometheus.client`.
import assert from 'node:assert/strict';
import { prometheusSink } from 'otel-sketch';
import { call, freePort, until } from './harness.mjs';
import { instrumented } from './sdk.mjs';

export const OPEN_METRICS = 'application/openmetrics-text;version=1.0.0';
export const PROTOBUF =
  'application/vnd.google.protobuf;proto=io.prometheus.client.MetricFamily;encoding=delimited';

const SAMPLE = /^(\w+)(?:\{((?:\w+="(?:[^"\\]|\\.)*",?)*)\})? (\S+)(?: # (.*))?$/s;

/** The samples of either text format, as `{ name, labels, value, exemplar }`. */
export function samplesOf(text) {
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  return lines.map((line) => {
    const [, name, inner = '', value, exemplar] = SAMPLE.exec(line) ?? assert.fail(`no sample: ${line}`);
    const labels = Array.from(inner.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/gs), ([, key, escaped]) => [
      key,
      escaped.replace(/\\(.)/g, (_, special) => (special === 'n' ? '\n' : special)),
    ]);
    return { name, labels: Object.fromEntries(labels), value: Number(value), exemplar };
  });
}

function readerOf(bytes) {
  let at = 0;
  const take = (length) => {
    at += length;
    assert.ok(at <= bytes.length, 'a message is cut short');
    return bytes.subarray(at - length, at);
  };
  const varint = () => {
    const byte = bytes[at++] ?? assert.fail('a number is cut short');
    return byte < 128 ? byte : byte - 128 + 128 * varint();
  };
  const all = (read) => {
    const items = [];
    while (at < bytes.length) items.push(read());
    return items;
  };
  return { varint, all, double: () => take(8).readDoubleLE(), delimited: () => take(varint()) };
}

/** A message as a list of values for each field number. */
function fieldsOf(bytes) {
  const { varint, double, delimited, all } = readerOf(bytes);
  const fields = [];
  while (fields.length <= 16) fields.push([]);
  all(() => {
    const tag = varint();
    fields[tag >> 3].push([varint, double, delimited][tag & 7]());
  });
  return fields;
}

const signed = (zigzag = 0) => (zigzag % 2 ? -(zigzag + 1) / 2 : zigzag / 2);
const labelsOf = (pairs) =>
  Object.fromEntries(pairs.map(fieldsOf).map((pair) => [String(pair[1][0]), String(pair[2][0])]));
const millisOf = (bytes) => fieldsOf(bytes)[1][0] * 1000 + fieldsOf(bytes)[2][0] / 1e6;

function unpacked(parts, type) {
  const reader = readerOf(Buffer.concat(parts));
  return reader.all(reader[type]);
}

function exemplarOf(bytes) {
  const fields = fieldsOf(bytes);
  return { ...labelsOf(fields[1]), value: fields[2][0], time: millisOf(fields[3][0]) };
}

/** The counts of one sign, by the index of their bucket. */
function bucketsOf(spans, deltas, floats) {
  let [index, count] = [0, 0];
  const counts = unpacked(floats, 'double');
  for (const delta of unpacked(deltas, 'varint')) {
    count += signed(delta);
    counts.push(count);
  }
  const buckets = new Map();
  for (const span of spans.map(fieldsOf)) {
    index += signed(span[1][0]);
    for (let left = span[2][0]; left > 0; left--) buckets.set(index++, counts[buckets.size]);
  }
  assert.equal(buckets.size, counts.length);
  return buckets;
}

function histogramOf(bytes) {
  const fields = fieldsOf(bytes);
  const classic = fields[3].map(fieldsOf);
  return {
    count: fields[4][0] ?? fields[1][0],
    sum: fields[2][0],
    classic: classic.map((bucket) => [bucket[2][0], bucket[4][0] ?? bucket[1][0]]),
    classicExemplars: classic.flatMap((bucket) => bucket[3].map((each) => [bucket[2][0], exemplarOf(each)])),
    schema: fields[5].map(signed)[0],
    zeroThreshold: fields[6][0],
    zeroCount: fields[8][0] ?? fields[7][0],
    negative: bucketsOf(fields[9], fields[10], fields[11]),
    positive: bucketsOf(fields[12], fields[13], fields[14]),
    created: millisOf(fields[15][0]),
    exemplars: fields[16].map(exemplarOf),
  };
}

/** The series of the delimited protobuf format, each with its family's name. */
export function seriesOf(bytes) {
  const { all, delimited } = readerOf(bytes);
  return all(delimited)
    .map(fieldsOf)
    .flatMap((family) =>
      family[4].map(fieldsOf).map((metric) => {
        const series = { name: String(family[1][0]), type: family[3][0], labels: labelsOf(metric[1]) };
        if (metric[7][0]) return { ...series, ...histogramOf(metric[7][0]) };
        const number = fieldsOf(metric[2][0] ?? metric[3][0]);
        return { ...series, value: number[1][0], created: number[3].map(millisOf)[0] };
      }),
    );
}

/** The ways to scrape a URL. `values` gives the numbers of the samples with a name and these labels. */
export function scraperOf(url) {
  const get = (accept) => call(url, 'GET', undefined, accept && { accept });
  const text = async (accept) => (await get(accept)).text;
  const samples = async (name, accept) => samplesOf(await text(accept)).filter((each) => each.name === name);
  return {
    url,
    get,
    text,
    samples,
    values: async (name, wanted = {}) =>
      (await samples(name))
        .filter(({ labels }) => Object.entries(wanted).every(([key, value]) => labels[key] === value))
        .map(({ value }) => value),
    protobuf: async (name) => seriesOf((await get(PROTOBUF)).bytes).find((each) => each.name === name),
    /** It asks without a body, which shows no series. */
    answers: () => until(() => call(url, 'HEAD').catch(() => false)),
  };
}

/** Like `instrumented`, with a `prometheusSink` that listens, and the ways to scrape it. */
export async function scraped(t, sinkOptions = {}, { sinks = [], ...options } = {}) {
  const port = sinkOptions.port ?? (await freePort());
  const sink = prometheusSink({ host: '127.0.0.1', port, ...sinkOptions });
  const setup = instrumented(t, { sinks: [sink, ...sinks], ...options });
  const scraper = scraperOf(`http://127.0.0.1:${port}${sinkOptions.path ?? '/metrics'}`);
  await scraper.answers();
  return { ...setup, ...scraper, port, sink };
}
