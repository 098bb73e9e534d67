// Reads a request in either of OTLP's encodings, once it is parsed. The schema gives both one shape.
import type { Metric } from '../../../aggregate/aggregate';
import { type Attributes, cleanAttributes, type RawAttributes } from '../../../aggregate/attributes';
import { checkedValue, type PointValue } from '../../../aggregate/points';
import { expectArray, expectName, expectObject, expectText } from '../../../encoding/expect';
import { CUMULATIVE } from '../../../encoding/otlp-schema';
import { hashText, messageOf } from '../../../util/text';
import { type Fields, isSet, numberOf, optional, rawAttributesOf } from './attributes';

const FIELDS = ['gauge', 'sum', 'histogram', 'exponentialHistogram', 'summary'] as const;
const NO_RECORDED_VALUE = 1;

type Field = (typeof FIELDS)[number];

export interface Point {
  metric: Metric;
  attributes: Attributes;
  /** A hash of all that tells it from the other series of its writer. */
  stream: number;
  isCumulative: boolean;
  /** Milliseconds with a fraction, or 0 where the sender gave none. */
  start: number;
  end: number;
  /** Undefined if the point only says that its series has ended. */
  value: PointValue | undefined;
}

/** One writer's points. */
export interface Report {
  resource: Attributes;
  points: Point[];
}

/** Told of each point that makes no sense, which costs that point alone, as OTLP has it. */
export type Reject = (cause: string) => void;

const optionalOf = (value: unknown): number | undefined => (isSet(value) ? numberOf(value) : undefined);
const numbersOf = (value: unknown): number[] => expectArray(value, 'buckets').map(numberOf);

/** Throws if the request is malformed. */
export function decodeRequest(parsed: unknown, reject: Reject): Report[] {
  return expectArray(expectObject(parsed, 'the body').resourceMetrics, 'resourceMetrics').map((entry) => {
    const { resource, scopeMetrics } = expectObject(entry, 'a resource');
    const points: Point[] = [];
    for (const ofScope of expectArray(scopeMetrics, 'scopeMetrics')) {
      const { scope, metrics } = expectObject(ofScope, 'a scope');
      for (const metric of expectArray(metrics, 'metrics'))
        addPoints(points, optional(scope, 'a scope'), expectObject(metric, 'a metric'), reject);
    }
    return {
      resource: cleanAttributes(rawAttributesOf(optional(resource, 'a resource').attributes)),
      points,
    };
  });
}

function addPoints(points: Point[], scope: Fields, given: Fields, reject: Reject): void {
  const field = FIELDS.find((candidate) => given[candidate]);
  if (!field) return;
  const data = expectObject(given[field], field);
  const isCumulative =
    field === 'summary' ||
    (field !== 'gauge' &&
      [CUMULATIVE, 'AGGREGATION_TEMPORALITY_CUMULATIVE'].includes(data.aggregationTemporality as number));
  let described: { metric: Metric; key: string } | undefined;
  for (const value of expectArray(data.dataPoints, 'dataPoints')) {
    try {
      described ??= describe(scope, given, field, data);
      const point = optional(value, 'a data point');
      const [start, end] = [point.startTimeUnixNano, point.timeUnixNano].map(
        (nanos) => numberOf(nanos ?? 0) / 1e6,
      );
      if (!(start >= 0 && end >= 0 && Number.isFinite(start + end)))
        throw new RangeError('its time is no time');
      const raw = rawAttributesOf(point.attributes);
      const attributes = cleanAttributes(raw);
      const stream = hashText(described.key + typedKey(raw, attributes));
      const hasValue = !(numberOf(point.flags) & NO_RECORDED_VALUE);
      const read = hasValue ? checkedValue(pointValue(field, point)) : undefined;
      points.push({ metric: described.metric, attributes, stream, isCumulative, start, end, value: read });
    } catch (error) {
      reject(
        `${typeof given.name === 'string' ? given.name.slice(0, 200) : 'a metric'}: ${messageOf(error)}`,
      );
    }
  }
}

function describe(scope: Fields, given: Fields, field: Field, data: Fields): { metric: Metric; key: string } {
  const ofSum = data.isMonotonic ? 'counter' : 'updown';
  const metric: Metric = {
    name: expectName(given.name, 'the name of a metric'),
    unit: expectText(given.unit, 'a unit'),
    kind: field === 'gauge' ? field : field === 'sum' ? ofSum : 'histogram',
    scope: {
      name: expectText(scope.name, 'the name of a scope'),
      version: expectText(scope.version, 'a version'),
    },
  };
  return { metric, key: JSON.stringify([metric, field, cleanAttributes(rawAttributesOf(scope.attributes))]) };
}

/** A map is kept as its JSON, but is another stream than a string that reads the same. */
function typedKey(raw: RawAttributes, clean: Attributes): string {
  return JSON.stringify([clean, Object.keys(clean).filter((key) => typeof raw[key] !== typeof clean[key])]);
}

function pointValue(field: Field, point: Fields): PointValue {
  if (field === 'gauge' || field === 'sum') return numberOf(point.asDouble ?? point.asInt);
  const summed = {
    count: numberOf(point.count ?? 0),
    sum: optionalOf(point.sum),
    min: optionalOf(point.min),
    max: optionalOf(point.max),
  };
  if (!(summed.count >= 0)) throw new RangeError('its count is no count');
  if (field === 'exponentialHistogram') {
    const [positive, negative] = [point.positive, point.negative].map((given) => {
      const { offset, bucketCounts } = optional(given, 'buckets');
      return { offset: numberOf(offset ?? 0), bucketCounts: numbersOf(bucketCounts) };
    });
    const [scale, zeroCount, zeroThreshold] = [point.scale, point.zeroCount, point.zeroThreshold].map(
      (given) => numberOf(given ?? 0),
    );
    return { ...summed, scale, zeroCount, zeroThreshold, positive, negative };
  }
  const counts = numbersOf(point.bucketCounts);
  return counts.length === 0
    ? summed
    : { ...summed, buckets: { boundaries: numbersOf(point.explicitBounds), counts } };
}
