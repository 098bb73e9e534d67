// Reads a request in either of OTLP's encodings, once it is parsed. The schema gives both one shape.
import {
  aggregateOf,
  type Measured,
  type Metric,
  oneValue,
  type PartialAggregate,
} from '../../../aggregate/aggregate';
import { type Attributes, cleanAttributes, put } from '../../../aggregate/attributes';
import { measurePoint, type PointValue } from '../../../aggregate/points';
import { expectArray, expectName, expectObject, expectText, MemoryBudget } from '../../../encoding/expect';
import { CUMULATIVE } from '../../../encoding/otlp-schema';
import { messageOf } from '../../../util/text';

const FIELDS = ['gauge', 'sum', 'histogram', 'exponentialHistogram', 'summary'] as const;
const NO_RECORDED_VALUE = 1;

type Fields = Record<string, unknown>;

export interface DecodedResource {
  resource: Attributes;
  points: { aggregate: PartialAggregate; isCumulative: boolean }[];
}

const optional = (value: unknown, what: string): Fields => expectObject(value ?? {}, what);
/** JSON has 64-bit integers, and NaN, as strings. */
const numberOf = (value: unknown): number =>
  typeof value === 'number' || typeof value === 'string' ? Number(value) : NaN;
const optionalOf = (value: unknown): number | undefined =>
  value === undefined || value === null ? undefined : numberOf(value);
const numbersOf = (value: unknown): number[] => expectArray(value, 'buckets').map(numberOf);

/** Throws if the request is malformed. A point that makes no sense goes to `reject`, as OTLP has it. */
export function decodeRequest(
  parsed: unknown,
  now: number,
  maxBytes: number,
  reject: (cause: string) => void,
): DecodedResource[] {
  const budget = new MemoryBudget(maxBytes);
  return expectArray(expectObject(parsed, 'the body').resourceMetrics, 'resourceMetrics').map((entry) => {
    const { resource, scopeMetrics } = expectObject(entry, 'a resource');
    const decoded: DecodedResource = { resource: attributesOf(optional(resource, 'a resource')), points: [] };
    for (const [metric, field, data] of metricsOf(scopeMetrics)) {
      const isCumulative =
        field === 'summary' ||
        [CUMULATIVE, 'AGGREGATION_TEMPORALITY_CUMULATIVE'].includes(data.aggregationTemporality as number);
      for (const value of expectArray(data.dataPoints, 'dataPoints')) {
        const point = expectObject(value, 'a data point');
        if (numberOf(point.flags) & NO_RECORDED_VALUE) continue;
        let aggregate: PartialAggregate;
        try {
          aggregate = pointOf(metric, field, point, isCumulative, now);
        } catch (error) {
          reject(`${metric.name}: ${messageOf(error)}`);
          continue;
        }
        decoded.points.push({ aggregate: budget.spend(aggregate), isCumulative });
      }
    }
    return decoded;
  });
}

function* metricsOf(scopeMetrics: unknown): Generator<[Metric, (typeof FIELDS)[number], Fields]> {
  for (const entry of expectArray(scopeMetrics, 'scopeMetrics')) {
    const { scope: given, metrics } = expectObject(entry, 'a scope');
    const { name, version } = optional(given, 'a scope');
    const scope = {
      name: expectText(name, 'the name of a scope'),
      version: expectText(version, 'a version'),
    };
    for (const value of expectArray(metrics, 'metrics')) {
      const metric = expectObject(value, 'a metric');
      const field = FIELDS.find((candidate) => metric[candidate]);
      if (!field) continue;
      const data = expectObject(metric[field], field);
      const kind =
        field === 'gauge' ? field : field !== 'sum' ? 'histogram' : data.isMonotonic ? 'counter' : 'updown';
      yield [
        {
          name: expectName(metric.name, 'the name of a metric'),
          unit: expectText(metric.unit, 'a unit'),
          kind,
          scope,
        },
        field,
        data,
      ];
    }
  }
}

function pointOf(
  metric: Metric,
  field: string,
  point: Fields,
  isCumulative: boolean,
  now: number,
): PartialAggregate {
  const [start, end] = [point.startTimeUnixNano, point.timeUnixNano].map((nanos) =>
    Math.round(numberOf(nanos ?? 0) / 1e6),
  );
  if (!(start >= 0 && end >= 0 && Number.isFinite(start + end))) throw new RangeError('its time is no time');
  const known = {
    count: numberOf(point.count ?? 0),
    sum: optionalOf(point.sum),
    min: optionalOf(point.min),
    max: optionalOf(point.max),
  };
  if (!(known.count >= 0 && Number.isFinite(known.count))) throw new RangeError('its count is no count');
  const value = pointValue(field, point, known);
  // A summary's quantiles cannot be merged, and a histogram may come without buckets.
  let measured: Measured = value === undefined ? known : measurePoint(metric, value, {}, isCumulative);
  if (measured.last !== undefined && (metric.kind === 'gauge' || isCumulative))
    measured = oneValue(measured.last);
  return aggregateOf(
    metric,
    attributesOf(point),
    isCumulative ? start : start || end || now,
    end || now,
    measured,
  );
}

function pointValue(field: string, point: Fields, known: { count: number }): PointValue | undefined {
  if (field === 'gauge' || field === 'sum') return numberOf(point.asDouble ?? point.asInt);
  if (field === 'exponentialHistogram') {
    const [positive, negative] = [point.positive, point.negative].map((given) => {
      const { offset, bucketCounts } = optional(given, 'buckets');
      return { offset: numberOf(offset ?? 0), bucketCounts: numbersOf(bucketCounts) };
    });
    return {
      ...known,
      scale: numberOf(point.scale ?? 0),
      zeroCount: numberOf(point.zeroCount ?? 0),
      positive,
      negative,
    };
  }
  const counts = numbersOf(point.bucketCounts);
  return counts.length === 0
    ? undefined
    : { ...known, buckets: { boundaries: numbersOf(point.explicitBounds), counts } };
}

function attributesOf({ attributes }: Fields): Attributes {
  const raw: Fields = {};
  for (const pair of expectArray(attributes, 'attributes')) {
    const { key, value } = expectObject(pair, 'an attribute');
    put(raw, typeof key === 'string' ? key : '', plainValue(value));
  }
  return cleanAttributes(raw);
}

function plainValue(given: unknown): unknown {
  const { stringValue, boolValue, intValue, doubleValue, arrayValue, kvlistValue, bytesValue } = optional(
    given,
    'a value',
  );
  if (arrayValue) return expectArray(expectObject(arrayValue, 'an array').values, 'values').map(plainValue);
  return stringValue ?? boolValue ?? optionalOf(intValue ?? doubleValue) ?? kvlistValue ?? bytesValue;
}
