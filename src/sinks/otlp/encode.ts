import { isEndMarker, type PartialAggregate } from '../../aggregate/aggregate';
import type { Attributes, AttributeValue } from '../../aggregate/attributes';
import type { Source } from '../../aggregate/batch';
import type { Exemplar } from '../../aggregate/exemplars';
import { CUMULATIVE, encodeMessage } from '../../encoding/otlp-schema';
import { ensure } from '../../util/maps';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import { endTimeOf, isLastOfLevel } from '../ends';
import { withinBuckets } from './buckets';

const NO_RECORDED_VALUE = 1;

type DataField = 'gauge' | 'sum' | 'histogram' | 'exponentialHistogram';

export function* encodeRequest(
  source: Source,
  aggregates: readonly PartialAggregate[],
  temporality: number,
  maxBuckets = Infinity,
): Task<{ message: Uint8Array; dataPoints: number }> {
  const scopes = new Map<string, { scope?: object; metrics: object[] }>();
  const metrics = new Map<string, object[]>();
  yield inSlices(aggregates, (aggregate) => {
    const { name, unit, kind, description, scope, attributes, start, end } = aggregate;
    const [field, values] = pointOf(aggregate, maxBuckets);
    const scopeKey = JSON.stringify([scope?.name, scope?.version]);
    const points = ensure(metrics, JSON.stringify([scopeKey, name, unit, kind, field]), () => {
      const data = {
        dataPoints: [],
        ...(kind !== 'gauge' && { aggregationTemporality: kind === 'updown' ? CUMULATIVE : temporality }),
        ...(kind === 'counter' && { isMonotonic: true }),
      };
      ensure(scopes, scopeKey, () => ({ scope, metrics: [] })).metrics.push({
        name,
        description,
        unit,
        [field]: data,
      });
      return data.dataPoints;
    });
    // An up-down counter is a total since the process started. A start at a point's own time means "unknown".
    const since = kind === 'updown' ? source.startedAt || start : start;
    const startTimeUnixNano = nanos(kind === 'gauge' ? since : Math.min(since, end - 1));
    const series = { attributes: pairsOf(attributes), startTimeUnixNano };
    if (!isEndMarker(aggregate)) points.push({ ...series, timeUnixNano: nanos(end), ...values });
    if (isLastOfLevel(aggregate, source))
      points.push({ ...series, timeUnixNano: nanos(endTimeOf(aggregate)), flags: NO_RECORDED_VALUE });
  });
  const resource = { attributes: pairsOf(source.resource) };
  return {
    message: encodeMessage('Request', {
      resourceMetrics: [{ resource, scopeMetrics: [...scopes.values()] }],
    }),
    dataPoints: [...metrics.values()].reduce((sum, points) => sum + points.length, 0),
  };
}

function pointOf(aggregate: PartialAggregate, maxBuckets: number): [DataField, object] {
  const { kind, count = 0, sum, min, max, last, sketch } = aggregate;
  if (kind === 'gauge') return ['gauge', { asDouble: last }];
  if (kind !== 'histogram') return ['sum', { asDouble: kind === 'counter' ? sum : last }];
  // Prometheus drops an exemplar that is older than the one before it.
  const exemplars = aggregate.exemplars?.toSorted((a, b) => a.time - b.time).map(encodeExemplar);
  if (!sketch) return ['histogram', { count: Math.round(count), sum, min, max, exemplars }];
  const { scale, zeroCount, positive, negative } = withinBuckets(sketch.toExponentialHistogram(), maxBuckets);
  // OTLP counts in integers. Rounding the running total keeps the weight of sampled values.
  let [exact, rounded] = [0, 0];
  const whole = (weight: number): number => {
    exact += weight;
    const step = Math.round(exact) - rounded;
    rounded += step;
    return step;
  };
  negative.bucketCounts = negative.bucketCounts.map(whole);
  const zeros = whole(zeroCount);
  positive.bucketCounts = positive.bucketCounts.map(whole);
  return [
    'exponentialHistogram',
    { count: rounded, sum, min, max, scale, zeroCount: zeros, positive, negative, exemplars },
  ];
}

function encodeExemplar({ value, time, traceId, spanId }: Exemplar): Uint8Array {
  return encodeMessage('Exemplar', {
    timeUnixNano: nanos(time),
    asDouble: value,
    traceId: Buffer.from(traceId, 'hex'),
    spanId: Buffer.from(spanId, 'hex'),
  });
}

function nanos(millis: number): { low: number; high: number } {
  const whole = BigInt(Math.round(millis)) * 1_000_000n;
  return { low: Number(whole & 0xffffffffn), high: Number(whole >> 32n) };
}

function pairsOf(attributes: Attributes): object[] {
  return Object.entries(attributes).map(([key, value]) => ({ key, value: anyValue(value) }));
}

function anyValue(value: AttributeValue | null): object {
  if (typeof value === 'string') return { stringValue: value };
  if (typeof value === 'boolean') return { boolValue: value };
  if (typeof value === 'number')
    return Number.isSafeInteger(value) ? { intValue: value } : { doubleValue: value };
  return value === null ? {} : { arrayValue: { values: value.map(anyValue) } };
}
