// A batch as compressed bytes, which is how it waits in memory and in the spool.

import { promisify } from 'node:util';
import type { PartialAggregate } from '../aggregate/aggregate';
import { type Batch, NO_SOURCE } from '../aggregate/batch';
import { encodeBatchInSlices, openBatch, type Stream } from '../encoding/codec';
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
  let latest = 0;
  for (let at = 0; at < aggregates.length; at++) if (aggregates[at].end > latest) latest = aggregates[at].end;
  return latest;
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

/** Gives the points in their order, each decoded when it is asked for. One that cannot be read costs the rest of its piece. */
export function* openPacked({ pieces }: Packed, onUnreadable: OnUnreadable): Task<Stream> {
  const opened: [points: number, Stream][] = [];
  for (const { points, bytes } of pieces) {
    try {
      opened.push([points, openBatch(yield* wait(inflate(bytes)))]);
    } catch (error) {
      onUnreadable(points, error);
    }
  }
  function* aggregates(): Generator<PartialAggregate> {
    for (const [points, stream] of opened) {
      let left = points;
      try {
        for (const aggregate of stream.aggregates) {
          left--;
          yield aggregate;
        }
      } catch (error) {
        onUnreadable(left, error);
      }
    }
  }
  return { source: opened[0]?.[1].source ?? NO_SOURCE, aggregates: aggregates() };
}

export function* unpack(packed: Packed, onUnreadable: OnUnreadable): Task<Batch> {
  const { source, aggregates: stream } = yield* openPacked(packed, onUnreadable);
  const aggregates: PartialAggregate[] = [];
  yield inSlices(stream, (aggregate) => aggregates.push(aggregate));
  return packed.isImmediate ? { source, aggregates, isImmediate: true } : { source, aggregates };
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
