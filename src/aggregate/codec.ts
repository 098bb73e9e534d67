// The one encoding of a batch: on the wire, in the spool and in the server's stores. See docs/formats.md.
import { Sketch } from '../sketch/sketch';
import { aggregateOf, KINDS, type Metric, type PartialAggregate } from './aggregate';
import { type Attributes, cleanAttributes, put } from './attributes';
import type { Batch } from './batch';
import {
  BinBudget,
  expectArray,
  expectName,
  expectNumber,
  expectObject,
  expectText,
  optionalNumber,
} from './expect';
import { decodeMsgpack, encodeMsgpack } from './msgpack';
import { bounded } from './text';

const VERSION = 1;

export function encodeBatch({ source, aggregates }: Batch): Uint8Array {
  const metrics: unknown[][] = [];
  let metric: Metric | undefined;
  let points: unknown[][] = [];
  for (const aggregate of aggregates) {
    const { name, unit, kind, description, scope } = aggregate;
    if (
      name !== metric?.name ||
      unit !== metric.unit ||
      kind !== metric.kind ||
      scope?.name !== metric.scope?.name
    ) {
      metric = aggregate;
      points = [];
      const notes = [description, scope?.name, scope?.version].map((note) => note && bounded(note));
      metrics.push([bounded(name), bounded(unit), kind, points, ...notes]);
    }
    points.push(encodePoint(aggregate));
  }
  return encodeMsgpack({ version: VERSION, ...source, resource: pairs(source.resource), metrics });
}

function encodePoint(point: PartialAggregate): unknown[] {
  const { attributes, start, end, count, sum, sumSquares, min, max, first, last, emphasis, estimates } =
    point;
  const sketch = point.sketch?.toBytes();
  const row = [pairs(attributes), start, end - start, count, sum, sumSquares, min, max, first, last, sketch];
  return emphasis || estimates ? [...row, emphasis, estimates?.bot, estimates?.top] : row;
}

/** Keys and values in turn. As a map, a key named `__proto__` would be refused by decoders. */
function pairs(attributes: Attributes): unknown[] {
  const list: unknown[] = [];
  for (const key of Object.keys(attributes)) list.push(key, attributes[key]);
  return list;
}

/** Throws an error that names what is wrong with the bytes. */
export function decodeBatch(bytes: Uint8Array, maxBinBytes = Infinity): Batch {
  const body = expectObject(decodeMsgpack(bytes), 'the batch');
  if (body.version !== VERSION)
    throw new Error(`the batch is not of version ${VERSION}, which this release reads`);
  const aggregates: PartialAggregate[] = [];
  const budget = new BinBudget(maxBinBytes);
  for (const entry of expectArray(body.metrics, 'metrics')) {
    const row = expectArray(entry, 'a metric');
    const metric = decodeMetric(row);
    for (const point of expectArray(row[3], 'the points of a metric')) {
      const aggregate = decodePoint(metric, expectArray(point, 'a point'));
      budget.spend(aggregate.sketch);
      aggregates.push(aggregate);
    }
  }
  const source = {
    resource: decodeAttributes(body.resource),
    instance: expectText(body.instance, 'instance'),
    host: expectText(body.host, 'host'),
    startedAt: optionalNumber(body.startedAt, 'startedAt') ?? 0,
  };
  return { source, aggregates };
}

function decodeMetric([name, unit, kindName, , description, scope, version]: unknown[]): Metric {
  const kind = KINDS.find((known) => known === kindName);
  if (!kind) throw new Error(`the kind of a metric must be one of ${KINDS.join(', ')}`);
  return {
    name: expectName(name, 'the name of a metric'),
    unit: expectText(unit, 'a unit'),
    kind,
    description: expectText(description, 'a description') || undefined,
    scope: scope
      ? { name: expectText(scope, 'a scope'), version: expectText(version, 'a version') }
      : undefined,
  };
}

function decodePoint(metric: Metric, row: unknown[]): PartialAggregate {
  const start = expectNumber(row[1], 'the start of a point');
  const end = expectNumber(start + expectNumber(row[2], 'the length of a window'), 'the end of a point');
  const count = optionalNumber(row[3], 'count');
  if (count !== undefined && count < 0) throw new Error('count must not be negative');
  const bot = optionalNumber(row[12], 'bot');
  return aggregateOf(metric, decodeAttributes(row[0]), start, end, {
    count,
    sum: optionalNumber(row[4], 'sum'),
    sumSquares: optionalNumber(row[5], 'sumSquares'),
    min: optionalNumber(row[6], 'min'),
    max: optionalNumber(row[7], 'max'),
    first: optionalNumber(row[8], 'first'),
    last: optionalNumber(row[9], 'last'),
    sketch: row[10] ? Sketch.fromBytes(row[10] as Uint8Array) : undefined,
    emphasis: row[11] === true || undefined,
    estimates: bot === undefined ? undefined : { bot, top: expectNumber(row[13], 'top') },
  });
}

function decodeAttributes(value: unknown): Attributes {
  const list = expectArray(value, 'attributes');
  const raw: Record<string, unknown> = {};
  for (let at = 0; at < list.length; at += 2)
    put(raw, expectText(list[at], 'an attribute key'), list[at + 1]);
  return cleanAttributes(raw);
}
