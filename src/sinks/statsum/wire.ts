// statsum's request, as the sink writes it and the server reads it.
import { aggregateOf, isLevel, type PartialAggregate, sketched } from '../../aggregate/aggregate';
import { flatName } from '../../aggregate/names';
import { millisPer } from '../../aggregate/units';
import type { MemoryBudget } from '../../encoding/budget';
import { expectArray, expectName, expectNumber, expectObject } from '../../encoding/expect';
import { expand } from '../../sketch/expand';
import { sketchOfValues } from '../../sketch/of-values';
import { ensure } from '../../util/maps';
import type { Steps } from '../../util/steps';
import { hashText, restricted } from '../../util/text';
import { converted, shortener } from './digits';

export const ROUTE = '/v1/project/';
export const REQUEST_ID_HEADER = 'x-statsum-request-id';
export const ACCEPTED = 'PayloadAccepted';
/** Our extension: the body is a whole batch, of this version. */
export const SKETCH_TYPES = {
  1: 'application/vnd.otel-sketch.v1+msgpack',
  2: 'application/vnd.otel-sketch.v2+msgpack',
};

/** With the project and a suffix, a key must fit the 256 characters of a SignalFx name. */
const MAX_KEY = 200;
const VALUES_AT_ONCE = 1 << 16;

export function keyOf(aggregate: PartialAggregate): string {
  return restricted(flatName(aggregate), /\p{Cc}+/gu, MAX_KEY);
}

/** One value for a counter, or one value some times for a measure. */
type Run = [list: 'counters' | 'measures', key: string, value: number, times: number];

function* runsOf(aggregate: PartialAggregate, sampleRatio: number): Generator<Run> {
  const { kind, count, sum, last, sketch } = aggregate;
  const key = keyOf(aggregate);
  const factor = millisPer(aggregate.unit) ?? 1;
  if (isLevel(aggregate)) {
    if (last !== undefined) yield ['measures', key, converted(last, factor), 1];
  } else if (kind === 'counter') {
    if (sum !== undefined) yield ['counters', key, converted(sum, factor), 1];
  } else if (!sketch) {
    if (count !== undefined) yield ['counters', `${key}.count`, count, 1];
    if (sum !== undefined) yield ['counters', `${key}.sum`, converted(sum, factor), 1];
  } else {
    // The start varies, so that no rank is favoured, and follows from the window, so that a resend is the same.
    const start = (hashText(`${aggregate.end} ${key}`) % 1024) / 1024;
    const short = shortener(sketch, factor);
    for (const [value, times] of expand(sketch, sampleRatio, start))
      yield ['measures', key, short(value), times];
  }
}

/**
 * Plain statsum has no weights, so a sketch becomes as many values as it counted. This gives at most
 * `limit` of all the values, from `skip` on, and tells at which aggregate and value the rest begins.
 */
export function encodePlain(
  aggregates: readonly PartialAggregate[],
  sampleRatio: number,
  skip: number,
  limit: number,
): { body: string; rest?: { at: number; skip: number } } {
  const counters = new Map<string, number>();
  const measures = new Map<string, string[]>();
  const body = (): string => {
    const lists = Array.from(measures, ([k, values]) => `{"k":${JSON.stringify(k)},"v":[${values.join()}]}`);
    return `{"counters":${JSON.stringify(Array.from(counters, ([k, v]) => ({ k, v })))},"measures":[${lists.join()}]}`;
  };
  let seen = 0;
  for (const [at, aggregate] of aggregates.entries()) {
    const before = seen;
    for (const [list, key, value, times] of runsOf(aggregate, sampleRatio)) {
      const taken = Math.min(seen + times, skip + limit) - Math.max(seen, skip);
      seen += times;
      if (taken > 0 && Number.isFinite(value)) {
        if (list === 'counters') counters.set(key, (counters.get(key) ?? 0) + value);
        else ensure(measures, key, () => []).push(`${value},`.repeat(taken).slice(0, -1));
      }
      if (seen > skip + limit) return { body: body(), rest: { at, skip: skip + limit - before } };
    }
  }
  return { body: body() };
}

/** Reads a parsed plain body. It has no times and no units. */
export function* decodePlain(parsed: unknown, now: number, budget: MemoryBudget): Steps<PartialAggregate[]> {
  const body = expectObject(parsed, 'the body');
  const aggregates: PartialAggregate[] = [];
  for (const entry of expectArray(body.counters, 'counters')) {
    const { k, v } = expectObject(entry, 'a counter');
    const metric = { name: expectName(k, 'the key of a counter'), unit: '', kind: 'counter' } as const;
    aggregates.push(
      budget.spendOn(aggregateOf(metric, {}, now, now, { sum: expectNumber(v ?? 0, "a counter's value") })),
    );
    yield;
  }
  for (const entry of expectArray(body.measures, 'measures')) {
    const { k, v } = expectObject(entry, 'a measure');
    const metric = { name: expectName(k, 'the key of a measure'), unit: '', kind: 'histogram' } as const;
    const values = expectArray(v, "a measure's values") as number[];
    const sketch = sketchOfValues(values.length > VALUES_AT_ONCE ? values.slice(0, VALUES_AT_ONCE) : values);
    for (let at = VALUES_AT_ONCE; at < values.length; at += VALUES_AT_ONCE) {
      yield;
      sketch.merge(sketchOfValues(values.slice(at, at + VALUES_AT_ONCE)));
    }
    if (sketch.rejected > 0) throw new Error(`the values of ${metric.name} must be finite numbers`);
    if (sketch.count > 0)
      aggregates.push(budget.spendOn(aggregateOf(metric, {}, now, now, sketched(sketch))));
    yield;
  }
  return aggregates;
}
