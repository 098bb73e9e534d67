// The layout is in docs/formats.md.

import { createHash } from 'node:crypto';
import type { PartialAggregate } from '../aggregate/aggregate';
import { NO_SOURCE } from '../aggregate/batch';
import { decodeBatch, encodeBatchInSlices } from '../encoding/codec';
import { chunks } from '../util/slices';
import { nextTurn, type Task } from '../util/tasks';
import type { Consignment } from './courier';

const HEADER = 'otel-sketch spool 1\n';
const ID_BYTES = 36;
const DIGEST_BYTES = 32;
const POINTS_A_PIECE = 500;

/** Encodes in pieces, so that reading it back need not hold up the event loop either. */
export function* encodeSpoolFile({ id, batch }: Consignment): Task<Uint8Array[]> {
  const pieces: Uint8Array[] = [];
  const digest = createHash('sha256');
  const append = (bytes: Uint8Array): void => {
    pieces.push(bytes);
    digest.update(bytes);
  };
  append(Buffer.from(HEADER + id));
  for (const aggregates of chunks(batch.aggregates, POINTS_A_PIECE)) {
    const bytes = yield* encodeBatchInSlices({ source: batch.source, aggregates });
    const length = Buffer.alloc(4);
    length.writeUInt32BE(bytes.length);
    append(length);
    append(bytes);
  }
  return [...pieces, digest.digest()];
}

export function* decodeSpoolFile(file: Buffer): Task<Consignment> {
  if (file.toString('latin1', 0, HEADER.length) !== HEADER)
    throw new Error('it is no spool file of version 1');
  const end = file.length - DIGEST_BYTES;
  if (!createHash('sha256').update(file.subarray(0, end)).digest().equals(file.subarray(end))) {
    throw new Error('it is torn');
  }
  const aggregates: PartialAggregate[] = [];
  let source = NO_SOURCE;
  for (let at = HEADER.length + ID_BYTES; at < end; at += 4 + file.readUInt32BE(at)) {
    const piece = decodeBatch(file.subarray(at + 4, at + 4 + file.readUInt32BE(at)));
    aggregates.push(...piece.aggregates);
    source = piece.source;
    yield nextTurn();
  }
  return {
    id: file.toString('latin1', HEADER.length, HEADER.length + ID_BYTES),
    batch: { source, aggregates },
  };
}
