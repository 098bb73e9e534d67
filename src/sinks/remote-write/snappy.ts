import { Writer } from 'protobufjs/minimal';
import { nextTurn, type Task } from '../../util/tasks';

const { compress }: { compress(bytes: Buffer): Buffer } = require('snappyjs');

/** A whole number of snappy's own blocks, which never refer to one another. It takes about a millisecond. */
const SLICE_BYTES = 2 * 65_536;

/** Snappy's block format, made in slices. It is the plain length as a varint, and then the blocks. */
export function* snappy(plain: Buffer): Task<Buffer> {
  const parts = [varint(plain.length)];
  for (let at = 0; at < plain.length; at += SLICE_BYTES) {
    if (at > 0) yield nextTurn();
    const slice = plain.subarray(at, at + SLICE_BYTES);
    parts.push(compress(slice).subarray(varint(slice.length).length));
  }
  return Buffer.concat(parts);
}

function varint(value: number): Uint8Array {
  return Writer.create().uint32(value).finish();
}
