// Reads a request in either of OTLP's encodings, once it is parsed. The schema gives both one shape.
import { cleanBoundaries, type Metric } from '../../../aggregate/aggregate';
import { type Attributes, cleanAttributes, type RawAttributes } from '../../../aggregate/attributes';
import { checkedValue, type PointValue } from '../../../aggregate/points';
import type { MemoryBudget } from '../../../encoding/budget';
import { expectArray, expectName, expectObject, expectText } from '../../../encoding/expect';
import { CUMULATIVE } from '../../../encoding/otlp-schema';
import type { Steps } from '../../../util/steps';
import { bounded, hashText, messageOf } from '../../../util/text';
import { LIMITS } from '../../limits';
import { type Fields, isSet, numberOf, optional, rawAttributesOf } from './attributes';

const FIELDS = ['gauge', 'sum', 'histogram', 'exponentialHistogram', 'summary'] as const;
const NO_RECORDED_VALUE = 1;
/** About what each takes in memory until it is stored, a report with its sender and its accounts. */
const BYTES_A_POINT = 300;
const BYTES_A_REPORT = 2000;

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
  /** Of a histogram, as they were sent. */
  exemplars: unknown;
}

/** One writer's points. */
export interface Report {
  resource: Attributes;
  points: Point[];
}

/** Told of each point that makes no sense, which costs that point alone, as OTLP has it. */
export type Reject = (cause: string) => void;

const optionalOf = (value: unknown): number | undefined => (isSet(value) ? numberOf(value) : undefined);

function numbersOf(value: unknown, most: number): number[] {
  const given = expectArray(value, 'buckets');
  if (given.length > most) throw new RangeError(`it has over ${most} buckets`);
  return given.every((each) => typeof each === 'number') ? given : given.map(numberOf);
}

/** Works it out when it is first needed. If that throws, each later call throws the same. */
function once<T>(make: () => T): () => T {
  let made: { value: T } | { error: unknown } | undefined;
  return () => {
    try {
      made ??= { value: make() };
    } catch (error) {
      made = { error };
    }
    if ('error' in made) throw made.error;
    return made.value;
  };
}

/** What the points of one scope share. A defect in it costs those points and no others. */
interface Context {
  scope: NonNullable<Metric['scope']>;
  scopeAttributes: Attributes;
}

/** Throws if the request is malformed, or takes more than the budget. */
export function* decodeRequest(parsed: unknown, budget: MemoryBudget, reject: Reject): Steps<Report[]> {
  const reports: Report[] = [];
  for (const entry of expectArray(expectObject(parsed, 'the body').resourceMetrics, 'resourceMetrics')) {
    const { resource, scopeMetrics } = expectObject(entry, 'a resource');
    const resourceOf = once(() => attributesOf(optional(resource, 'a resource')));
    const points: Point[] = [];
    for (const ofScope of expectArray(scopeMetrics, 'scopeMetrics')) {
      const { scope, metrics } = expectObject(ofScope, 'a scope');
      const context = once(() => {
        resourceOf();
        return contextOf(optional(scope, 'a scope'));
      });
      for (const metric of expectArray(metrics, 'metrics')) {
        for (const point of pointsOf(context, expectObject(metric, 'a metric'), reject)) {
          if (point) {
            budget.spend(BYTES_A_POINT);
            points.push(point);
          }
          yield;
        }
        yield;
      }
      yield;
    }
    yield;
    let attributes: Attributes;
    try {
      attributes = resourceOf();
    } catch {
      continue; // Its points have been rejected with the cause.
    }
    if (points.length === 0 && Object.keys(attributes).length === 0) continue;
    budget.spend(BYTES_A_REPORT);
    reports.push({ resource: attributes, points });
  }
  return reports;
}

const attributesOf = ({ attributes }: Fields): Attributes => cleanAttributes(rawAttributesOf(attributes));

function contextOf(given: Fields): Context {
  const scope = {
    name: expectText(given.name, 'the name of a scope'),
    version: expectText(given.version, 'a version'),
  };
  return { scope, scopeAttributes: attributesOf(given) };
}

/** Gives undefined for each point that is rejected. */
function* pointsOf(context: () => Context, given: Fields, reject: Reject): Generator<Point | undefined> {
  const field = FIELDS.find((candidate) => given[candidate]);
  if (!field) return;
  const data = expectObject(given[field], field);
  const isCumulative =
    field === 'summary' ||
    (field !== 'gauge' &&
      [CUMULATIVE, 'AGGREGATION_TEMPORALITY_CUMULATIVE'].includes(data.aggregationTemporality as number));
  const described = once(() => describe(context(), given, field, data));
  const decodePoint = (point: Fields): Point => {
    const { metric, key } = described();
    const [start, end] = [point.startTimeUnixNano, point.timeUnixNano].map(
      (nanos) => numberOf(nanos ?? 0) / 1e6,
    );
    if (!(start >= 0 && end >= 0 && Number.isFinite(start + end)))
      throw new RangeError('its time is no time');
    const raw = rawAttributesOf(point.attributes);
    const attributes = cleanAttributes(raw);
    const stream = hashText(key + typedKey(raw, attributes));
    const hasValue = !(numberOf(point.flags) & NO_RECORDED_VALUE);
    const value = hasValue ? checkedValue(pointValue(field, point)) : undefined;
    const exemplars = metric.kind === 'histogram' ? point.exemplars : undefined;
    return { metric, attributes, stream, isCumulative, start, end, value, exemplars };
  };
  for (const each of expectArray(data.dataPoints, 'dataPoints')) {
    let point: Point | undefined;
    try {
      point = decodePoint(optional(each, 'a data point'));
    } catch (error) {
      reject(
        `${typeof given.name === 'string' ? given.name.slice(0, 200) : 'a metric'}: ${messageOf(error)}`,
      );
    }
    yield point;
  }
}

function describe(
  context: Context,
  given: Fields,
  field: Field,
  data: Fields,
): { metric: Metric; key: string } {
  const ofSum = data.isMonotonic ? 'counter' : 'updown';
  const identity: Metric = {
    name: expectName(given.name, 'the name of a metric'),
    unit: expectText(given.unit, 'a unit'),
    kind: field === 'gauge' ? field : field === 'sum' ? ofSum : 'histogram',
    scope: context.scope,
  };
  // It is no part of a stream's identity, and no reason to lose a point.
  const description = (typeof given.description === 'string' && bounded(given.description)) || undefined;
  const first = expectArray(data.dataPoints, 'dataPoints')[0] as Fields | null;
  return {
    metric: { ...identity, description, boundaries: cleanBoundaries(first?.explicitBounds) },
    key: JSON.stringify([identity, field, context.scopeAttributes]),
  };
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
      return {
        offset: numberOf(offset ?? 0),
        bucketCounts: numbersOf(bucketCounts, LIMITS.exponentialBuckets),
      };
    });
    const [scale, zeroCount, zeroThreshold] = [point.scale, point.zeroCount, point.zeroThreshold].map(
      (given) => numberOf(given ?? 0),
    );
    return { ...summed, scale, zeroCount, zeroThreshold, positive, negative };
  }
  const counts = numbersOf(point.bucketCounts, LIMITS.explicitBuckets);
  return counts.length === 0
    ? summed
    : { ...summed, buckets: { boundaries: numbersOf(point.explicitBounds, LIMITS.explicitBuckets), counts } };
}
