// The layout is in docs/formats.md.

import { createHash } from 'node:crypto';
import type { PartialAggregate } from '../aggregate/aggregate';
import { NO_SOURCE } from '../aggregate/batch';
import { decodeBatch } from '../encoding/codec';
import { nextTurn, type Task } from '../util/tasks';
import { type Packed, type Piece, pack } from './packed';

const HEADERS = { 1: 'otel-sketch spool 1\n', 2: 'otel-sketch spool 2\n' };
const HEADER_BYTES = HEADERS[2].length;
const ID_BYTES = 36;
const TIME_BYTES = 8;
const NUMBER_BYTES = 4;
const DIGEST_BYTES = 32;
/** About a millisecond of work. */
const HASHED_A_TURN = 256 * 1024;

export function* encodeSpoolFile(id: string, { pieces, end }: Packed): Task<Uint8Array[]> {
  const time = Buffer.alloc(TIME_BYTES);
  time.writeDoubleBE(end);
  const parts: Uint8Array[] = [Buffer.from(HEADERS[2] + id), time];
  for (const { points, bytes } of pieces) {
    const sizes = Buffer.alloc(2 * NUMBER_BYTES);
    sizes.writeUInt32BE(points);
    sizes.writeUInt32BE(bytes.length, NUMBER_BYTES);
    parts.push(sizes, bytes);
  }
  return [...parts, yield* digestOf(parts)];
}

export function* decodeSpoolFile(file: Buffer): Task<{ id: string; packed: Packed }> {
  const header = file.toString('latin1', 0, HEADER_BYTES);
  if (header !== HEADERS[1] && header !== HEADERS[2])
    throw new Error('it is no spool file of version 1 or 2');
  const digest = yield* digestOf([file.subarray(0, -DIGEST_BYTES)]);
  if (!digest.equals(file.subarray(-DIGEST_BYTES))) throw new Error('it is torn');
  const body = file.subarray(HEADER_BYTES + ID_BYTES, -DIGEST_BYTES);
  return {
    id: file.toString('latin1', HEADER_BYTES, HEADER_BYTES + ID_BYTES),
    packed: header === HEADERS[1] ? yield* readVersion1(body) : readVersion2(body),
  };
}

function readVersion2(body: Buffer): Packed {
  const pieces: Piece[] = [];
  for (let at = TIME_BYTES; at < body.length; ) {
    const start = at + 2 * NUMBER_BYTES;
    const end = start + body.readUInt32BE(at + NUMBER_BYTES);
    pieces.push({ points: body.readUInt32BE(at), bytes: body.subarray(start, end) });
    at = end;
  }
  return { pieces, end: body.readDoubleBE() };
}

/** The points keep their order, so the progress in the file's name stays true. */
function* readVersion1(body: Buffer): Task<Packed> {
  const aggregates: PartialAggregate[] = [];
  let source = NO_SOURCE;
  for (let at = 0; at < body.length; ) {
    const end = at + NUMBER_BYTES + body.readUInt32BE(at);
    const piece = decodeBatch(body.subarray(at + NUMBER_BYTES, end));
    aggregates.push(...piece.aggregates);
    source = piece.source;
    at = end;
    yield nextTurn();
  }
  return yield* pack({ source, aggregates });
}

function* digestOf(parts: readonly Uint8Array[]): Task<Buffer> {
  const hash = createHash('sha256');
  let sincePause = 0;
  for (const part of parts) {
    for (let at = 0; at < part.length; at += HASHED_A_TURN) {
      const slice = part.subarray(at, at + HASHED_A_TURN);
      hash.update(slice);
      sincePause += slice.length;
      if (sincePause < HASHED_A_TURN) continue;
      sincePause = 0;
      yield nextTurn();
    }
  }
  return hash.digest();
}
