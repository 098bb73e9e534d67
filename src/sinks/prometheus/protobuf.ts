// The delimited protobuf format, which alone has native histograms.
import { parse, Type, Writer } from 'protobufjs';
import type { Exemplar } from '../../aggregate/exemplars';
import { nextTurn, type Task } from '../../util/tasks';
import type { Format, WriteOptions } from './format';
import { differences, type NativeHistogram, nativeOf, ZERO_THRESHOLD } from './native';
import { exemplarIn, type Family, type Reading } from './series';

// The part of `io.prometheus.client` that we write.
const SCHEMA = `
  syntax = "proto2";
  message Family {
    optional string name = 1; optional string help = 2; optional int32 type = 3; repeated Metric metric = 4;
    optional string unit = 5;
  }
  message Metric {
    repeated Label label = 1; optional Gauge gauge = 2; optional Counter counter = 3;
    optional Histogram histogram = 7;
  }
  message Label { optional string name = 1; optional string value = 2; }
  message Time { optional int64 seconds = 1; optional int32 nanos = 2; }
  message Gauge { optional double value = 1; }
  message Counter { optional double value = 1; optional Time created = 3; }
  message Histogram {
    optional uint64 count = 1; optional double sum = 2; repeated Bucket bucket = 3; optional double countFloat = 4;
    optional sint32 schema = 5; optional double zeroThreshold = 6;
    optional uint64 zeroCount = 7; optional double zeroCountFloat = 8;
    repeated Span negativeSpan = 9; repeated sint64 negativeDelta = 10 [packed = true];
    repeated double negativeCount = 11 [packed = true];
    repeated Span positiveSpan = 12; repeated sint64 positiveDelta = 13 [packed = true];
    repeated double positiveCount = 14 [packed = true];
    optional Time created = 15; repeated Exemplar exemplars = 16;
  }
  message Bucket {
    optional uint64 count = 1; optional double bound = 2; optional Exemplar exemplar = 3;
    optional double countFloat = 4;
  }
  message Span { optional sint32 offset = 1; optional uint32 length = 2; }
  message Exemplar { repeated Label label = 1; optional double value = 2; optional Time time = 3; }`;

const { root } = parse(SCHEMA);
const FAMILY = root.lookupType('Family');
const TYPE_NUMBERS = { counter: 0, gauge: 1, histogram: 4 };

export const PROTOBUF: Format = {
  contentType: 'application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited',
  *write(families, options) {
    for (const family of families) {
      const { name, help, type, unitSuffix } = family;
      // Messages that follow one another read as one, so each series is encoded by itself.
      const parts = [FAMILY.encode({ name, help, type: TYPE_NUMBERS[type], unit: unitSuffix }).finish()];
      for (const series of family.series.values()) {
        const metric = metricOf(family, options.read ? options.read(series) : series, options);
        parts.push(FAMILY.encode({ metric: [metric] }).finish());
        yield '';
      }
      const length = parts.reduce((sum, part) => sum + part.length, 0);
      yield Writer.create().uint32(length).finish();
      yield* parts;
    }
  },
};

/** The library makes the code for a message when it first meets one. This has it done ahead, one in each turn. */
export function* compile(): Task {
  for (const message of root.nestedArray) {
    yield nextTurn();
    if (message instanceof Type) message.encode({});
  }
}

function metricOf({ type }: Family, series: Reading, options: WriteOptions): object {
  const label = series.labels.map(([name, value]) => ({ name, value }));
  if (type === 'gauge') return { label, gauge: { value: series.value } };
  if (type === 'counter') return { label, counter: { value: series.value, created: timeOf(series.start) } };
  return { label, histogram: histogramOf(series, options) };
}

function histogramOf(series: Reading, { histograms = 'both', maxBuckets }: WriteOptions): object {
  const { sketch, exemplars } = series;
  const native = sketch && histograms !== 'classic' ? nativeOf(sketch, maxBuckets) : undefined;
  const count = native?.count ?? series.count;
  const boundaries = native && histograms === 'native' ? [] : series.boundaries;
  // One flag says for both kinds whether the float fields count.
  const isWhole = (native?.isWhole ?? Number.isSafeInteger(count)) && series.under.every(Number.isInteger);
  // Of a native histogram, older servers take only the first exemplar in its buckets, so that must be the slowest.
  const inBuckets = native ? exemplars.toSorted((a, b) => b.value - a.value).slice(0, 1) : exemplars;
  const bucket = [];
  for (let at = 0; at <= boundaries.length; at++) {
    const exemplar = exemplarIn(inBuckets, boundaries, at);
    // The bucket of +Inf is implied, but older servers find a native histogram's exemplars only in buckets.
    if (at === boundaries.length && !exemplar) break;
    const under = at < boundaries.length ? Math.min(series.under[at], count) : count;
    bucket.push({
      count: wholePart(under),
      countFloat: isWhole ? undefined : under,
      bound: boundaries[at] ?? Infinity,
      exemplar: exemplar && exemplarOf(exemplar),
    });
  }
  return {
    count: wholePart(count),
    countFloat: isWhole ? undefined : count,
    // An absent sum would read as zero.
    sum: series.value ?? NaN,
    bucket,
    created: timeOf(series.start),
    exemplars: native && exemplars.map(exemplarOf),
    ...(native && nativeFields(native, isWhole)),
  };
}

function nativeFields({ schema, zeroCount, positive, negative }: NativeHistogram, isWhole: boolean): object {
  return {
    schema,
    zeroThreshold: ZERO_THRESHOLD,
    positiveSpan: positive.spans,
    negativeSpan: negative.spans,
    zeroCount: isWhole ? zeroCount : undefined,
    positiveDelta: isWhole ? differences(positive.counts) : undefined,
    negativeDelta: isWhole ? differences(negative.counts) : undefined,
    zeroCountFloat: isWhole ? undefined : zeroCount,
    positiveCount: isWhole ? undefined : positive.counts,
    negativeCount: isWhole ? undefined : negative.counts,
  };
}

/** For servers that do not read the float beside it. */
function wholePart(count: number): number {
  return Math.min(Math.floor(count), Number.MAX_SAFE_INTEGER);
}

function exemplarOf({ traceId, spanId, value, time }: Exemplar): object {
  const label = [
    { name: 'trace_id', value: traceId },
    { name: 'span_id', value: spanId },
  ];
  return { label, value, time: timeOf(time) };
}

function timeOf(millis: number): object {
  const seconds = Math.floor(millis / 1000);
  return { seconds, nanos: Math.floor(millis - seconds * 1000) * 1e6 };
}
