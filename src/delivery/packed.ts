// A batch as compressed bytes, which is how it waits in memory and in the spool.

import { promisify } from 'node:util';
import type { PartialAggregate } from '../aggregate/aggregate';
import { type Batch, NO_SOURCE } from '../aggregate/batch';
import { encodeBatchInSlices, openBatch } from '../encoding/codec';
import { chunks, inSlices } from '../util/slices';
import { inThreadPool, type Task, wait } from '../util/tasks';

/** Few enough that no step on one piece holds up the event loop, and enough to compress well. */
const POINTS_A_PIECE = 1000;
/** On busy histograms this takes four times as long as level 4, in the thread pool, and saves 5%. */
const DEFLATE = { level: 6 };

/** An encoded batch of some of the points, deflated. */
export interface Piece {
  points: number;
  bytes: Uint8Array;
}

export interface Packed {
  pieces: readonly Piece[];
  /** When the latest of its points ends. */
  end: number;
  isImmediate?: boolean;
}

/** Hears of points that could not be read back. */
export type OnUnreadable = (points: number, error: unknown) => void;

export function latestEnd({ aggregates }: Batch): number {
  return aggregates.reduce((latest, { end }) => Math.max(latest, end || 0), 0);
}

export function* pack(batch: Batch): Task<Packed> {
  const pieces: Piece[] = [];
  for (const aggregates of chunks(batch.aggregates, POINTS_A_PIECE)) {
    const encoded = yield* encodeBatchInSlices({ source: batch.source, aggregates });
    // A copy, since zlib's result may be a small part of a large buffer.
    const bytes = new Uint8Array(yield* wait(deflate(encoded)));
    pieces.push({ points: aggregates.length, bytes });
  }
  return { pieces, end: latestEnd(batch), isImmediate: batch.isImmediate };
}

/** Gives the points in their order. One that cannot be read costs the rest of its piece. */
export function* unpack({ pieces, isImmediate }: Packed, onUnreadable: OnUnreadable): Task<Batch> {
  const aggregates: PartialAggregate[] = [];
  let source = NO_SOURCE;
  for (const piece of pieces) {
    const expected = aggregates.length + piece.points;
    try {
      const stream = openBatch(yield* wait(inflate(piece.bytes)));
      source = stream.source;
      yield inSlices(stream.aggregates, (aggregate) => aggregates.push(aggregate));
    } catch (error) {
      onUnreadable(expected - aggregates.length, error);
    }
  }
  return isImmediate ? { source, aggregates, isImmediate } : { source, aggregates };
}

function deflate(bytes: Uint8Array): Promise<Buffer> {
  const zlib: typeof import('node:zlib') = require('node:zlib');
  return inThreadPool(
    () => promisify(zlib.deflateRaw)(bytes, DEFLATE),
    () => zlib.deflateRawSync(bytes, DEFLATE),
  );
}

function inflate(bytes: Uint8Array): Promise<Buffer> {
  const zlib: typeof import('node:zlib') = require('node:zlib');
  return inThreadPool(
    () => promisify(zlib.inflateRaw)(bytes),
    () => zlib.inflateRawSync(bytes),
  );
}
