// The one encoding of a batch: on the wire, in the spool and in the server's stores. See docs/formats.md.

import {
  aggregateOf,
  cleanBoundaries,
  isEndMarker,
  KINDS,
  type Metric,
  type PartialAggregate,
} from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import type { Batch, Source } from '../aggregate/batch';
import { Reader, Writer } from '../sketch/bytes';
import { inSlices } from '../util/slices';
import type { Steps } from '../util/steps';
import type { Task } from '../util/tasks';
import { AttributeReader, KnownAttributes } from './attribute-reader';
import { BatchWriter, EXEMPLARS, NEW_WINDOW, VERSION } from './batch-writer';
import type { Budgets, MemoryBudget } from './budget';
import { ExemplarReader } from './exemplar-codec';
import { expectArray, expectName, expectNumber, expectObject, expectText, optionalNumber } from './expect';
import { decodeMsgpack, parseMsgpack } from './msgpack';
import { readMeasured, type Version } from './point-codec';
import { Verbatim } from './verbatim';

/** No timer runs for longer. */
const MAX_INTERVAL_MILLIS = 2 ** 31;

/** Says which points a reader wants, so that less is decoded. Others may still come, without their sketches. */
export interface Sieve {
  /** False if no point can be wanted whose attributes are made of these keys and values. */
  mayMatch(words: readonly unknown[]): boolean;
  matches(attributes: Attributes): boolean;
}

/** A batch whose aggregates need not all be in memory at once. */
export interface Stream {
  source: Source;
  aggregates: Iterable<PartialAggregate>;
}

export interface Received extends Batch {
  /** For each aggregate, if the batch is of the version that we write. */
  verbatim?: readonly Verbatim[];
}

type Writers = [integers: Writer, floats: Writer];

/** Those of the latest batch, while no other uses them. Growing new ones costs more than filling them. */
let idleWriters: Writers | undefined;

function borrowWriters(): Writers {
  const writers = idleWriters ?? [new Writer(), new Writer()];
  idleWriters = undefined;
  return writers;
}

function finish(batch: BatchWriter, [integers, floats]: Writers): Uint8Array {
  const bytes = batch.finish();
  idleWriters = [integers.reset(), floats.reset()];
  return bytes;
}

export function encodeBatch({ source, aggregates }: Batch): Uint8Array {
  const writers = borrowWriters();
  const batch = new BatchWriter(source, ...writers);
  for (const aggregate of aggregates) batch.add(aggregate);
  return finish(batch, writers);
}

/** The same bytes, for inside an application, which must not be held up. */
export function* encodeBatchInSlices(
  { source, aggregates }: Stream,
  version: Version = VERSION,
): Task<Uint8Array> {
  const writers = borrowWriters();
  const batch = new BatchWriter(source, ...writers, version);
  yield inSlices(version === 1 ? [...aggregates].flatMap(withoutEnd) : aggregates, (aggregate) =>
    batch.add(aggregate),
  );
  return finish(batch, writers);
}

/** Version 1 cannot say that a series has ended, but an up-down counter at zero adds nothing either. */
function withoutEnd(aggregate: PartialAggregate): PartialAggregate[] {
  if (aggregate.hasEnded && aggregate.kind === 'updown') return [{ ...aggregate, last: 0 }];
  return isEndMarker(aggregate) ? [] : [aggregate];
}

/** Throws an error that names what is wrong with the bytes. */
export function decodeBatch(bytes: Uint8Array): Batch {
  const { source, aggregates } = openBatch(bytes);
  return { source, aggregates: [...aggregates] };
}

/** The same, but each aggregate is decoded, and may throw, when it is asked for. */
export function openBatch(bytes: Uint8Array, known?: KnownAttributes, sieve?: Sieve): Stream {
  return streamOf(decodeMsgpack(bytes), known, undefined, sieve);
}

/** For the bytes of a request. It also throws if they take more than the budgets. */
export function* receiveBatch(bytes: Uint8Array, { values, points }: Budgets): Steps<Received> {
  const verbatim: Verbatim[] = [];
  const stream = streamOf(yield* parseMsgpack(bytes, values), new KnownAttributes(), {
    budget: points,
    verbatim,
  });
  const aggregates: PartialAggregate[] = [];
  for (const aggregate of stream.aggregates) {
    aggregates.push(points.spendOn(aggregate));
    yield;
  }
  return { source: stream.source, aggregates, verbatim };
}

function streamOf(
  parsed: unknown,
  known?: KnownAttributes,
  request?: { budget: MemoryBudget; verbatim: Verbatim[] },
  sieve?: Sieve,
): Stream {
  const body = expectObject(parsed, 'the batch');
  const { version } = body;
  if (version !== 1 && version !== 2)
    throw new Error('the batch is not of version 1 or 2, which this release reads');
  const [integers, floats] = [readerOf(body.integers, 'integers'), readerOf(body.floats, 'floats')];
  const words = expectArray(body.words, 'words');
  const attributeReader = new AttributeReader(integers, words, known, request?.budget);
  const exemplarReader = new ExemplarReader(integers, floats);

  const resource = attributeReader.read();
  const readAggregates = function* (): Generator<PartialAggregate> {
    if (sieve && !sieve.mayMatch(words)) return;
    let [start, end] = [NaN, NaN];
    for (const entry of expectArray(body.metrics, 'metrics')) {
      const row = expectArray(entry, 'a metric');
      const metric = decodeMetric(row);
      const count = expectNumber(row[0], 'the number of points');
      if (count < 1) throw new Error('a metric has no points');
      for (let left = count; left > 0; left--) {
        const attributes = attributeReader.read();
        const parts = integers.varint();
        if (parts >= 2 * EXEMPLARS) throw new Error('a point has unknown parts');
        if (parts & NEW_WINDOW) [start, end] = [floats.float(), floats.float()];
        expectNumber(end - start, 'the window of a point');
        const verbatim = request && version === VERSION ? new Verbatim(integers, floats) : undefined;
        const measured = readMeasured(
          integers,
          floats,
          version,
          request === undefined,
          sieve?.matches(attributes),
        );
        if (verbatim) request?.verbatim.push(verbatim.end());
        const aggregate = aggregateOf(metric, attributes, start, end, measured);
        if (parts & EXEMPLARS) aggregate.exemplars = exemplarReader.read(aggregate);
        yield aggregate;
      }
    }
    if (!integers.isAtEnd || !floats.isAtEnd) throw new Error('the batch has bytes left over');
  };
  const [instance, host] = [expectText(body.instance, 'instance'), expectText(body.host, 'host')];
  const startedAt = optionalNumber(body.startedAt, 'startedAt') ?? 0;
  const interval = optionalNumber(body.interval, 'interval') ?? 0;
  const intervalMillis = interval > 0 ? Math.min(interval, MAX_INTERVAL_MILLIS) : undefined;
  const hasEnded = body.ended === true || undefined;
  const slot = optionalNumber(body.slot, 'slot');
  return {
    source: { resource, instance, host, startedAt, intervalMillis, hasEnded, slot },
    aggregates: readAggregates(),
  };
}

function readerOf(stream: unknown, what: string): Reader {
  if (!ArrayBuffer.isView(stream)) throw new Error(`${what} must be bytes`);
  return new Reader(stream as Uint8Array);
}

function decodeMetric(row: unknown[]): Metric {
  const [, kindName, name, unit, description, scope, version, boundaries, schemaUrl] = row;
  const kind = KINDS.find((known) => known === kindName);
  if (!kind) throw new Error(`the kind of a metric must be one of ${KINDS.join(', ')}`);
  return {
    name: expectName(name, 'the name of a metric'),
    unit: expectText(unit, 'a unit'),
    kind,
    description: expectText(description, 'a description') || undefined,
    scope:
      scope || version
        ? {
            name: expectText(scope, 'a scope'),
            version: expectText(version, 'a version'),
            ...(schemaUrl ? { schemaUrl: expectText(schemaUrl, 'a schema URL') } : {}),
          }
        : undefined,
    boundaries: cleanBoundaries(boundaries),
  };
}
