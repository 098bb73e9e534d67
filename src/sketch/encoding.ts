// The layout is in docs/formats.md.

import type { Binned, Sign } from './bins';
import { Reader, Writer } from './bytes';
import { isMaxBins } from './limits';
import { isBinIndex, MAX_SCALE, MIN_SCALE } from './mapping';
import type { Store } from './store';

const VERSION = 1;
const CHECKSUM_BYTES = 4;

const scratch = new Writer();
let usedSlots = new Int32Array(1024);

export function encodeSketch(sketch: Binned): Uint8Array {
  const out = scratch.reset();
  out.varint(VERSION);
  writeStatistics(out, sketch);
  writeBins(out, sketch);
  const bytes = new Uint8Array(out.at + CHECKSUM_BYTES);
  bytes.set(out.written());
  new DataView(bytes.buffer).setInt32(out.at, checksum(out.written()));
  return bytes;
}

export function decodeSketch<T extends Binned>(bytes: Uint8Array, sketch: T): T {
  try {
    if (!(ArrayBuffer.isView(bytes) && bytes.length > CHECKSUM_BYTES)) throw new Error('it is too short');
    if (bytes[0] !== VERSION)
      throw new Error(`its version is ${bytes[0]}, and this release reads ${VERSION}`);
    const end = bytes.length - CHECKSUM_BYTES;
    if (new DataView(bytes.buffer, bytes.byteOffset).getInt32(end) !== checksum(bytes.subarray(0, end))) {
      throw new Error('its checksum is wrong');
    }
    const input = new Reader(bytes.subarray(1, end));
    readStatistics(input, sketch);
    readBins(input, sketch);
    if (!input.isAtEnd) throw new Error('it has bytes left over');
    return sketch;
  } catch (error) {
    throw new Error(`Cannot decode the sketch: ${(error as Error).message}`);
  }
}

export function writeStatistics(out: Writer, { count, sum, min, max }: Binned): void {
  out.count(count);
  out.float(sum);
  out.float(min);
  out.float(max);
}

export function readStatistics(input: Reader, sketch: Binned): void {
  sketch.count = input.count();
  sketch.sum = input.float();
  sketch.min = input.float();
  sketch.max = input.float();
}

export function writeBins(out: Writer, sketch: Binned): void {
  out.varint(sketch.scale - MIN_SCALE);
  out.varint(sketch.maxBins);
  out.count(sketch.sourceError);
  out.count(sketch.zeroCount);
  writeStore(out, sketch.positive);
  writeStore(out, sketch.negative);
}

/** The sketch must have its statistics already: the bins are checked against them. */
export function readBins(input: Reader, sketch: Binned): void {
  const [scale, maxBins] = [input.varint() + MIN_SCALE, input.varint()];
  if (scale > MAX_SCALE || !isMaxBins(maxBins)) throw new Error('the scale or the size is out of range');
  sketch.scale = scale | 0;
  sketch.maxBins = maxBins | 0;
  sketch.sourceError = input.count();
  sketch.zeroCount = input.count();
  const { count, min, max } = sketch;
  const isBounded =
    count > 0 ? min <= max && min > -Infinity && max < Infinity : min === Infinity && max === -min;
  if (!isBounded) throw new Error('the min and the max do not fit');
  const counted =
    sketch.zeroCount + readStore(input, sketch, 'positive') + readStore(input, sketch, 'negative');
  if (!(Math.abs(counted - count) <= count * 1e-6)) throw new Error('the bins do not add up to the count');
}

function writeStore(out: Writer, { counts, offset }: Store): void {
  if (usedSlots.length <= counts.length) usedSlots = new Int32Array(counts.length + 1);
  const slots = usedSlots;
  let used = 0;
  // Without a branch, which would be mispredicted at every other bin in use.
  for (let slot = 0; slot < counts.length; slot++) {
    slots[used] = slot;
    used += +(counts[slot] > 0);
  }
  out.varint(used === 0 ? 0 : slots[used - 1] - slots[0] + 1);
  if (used === 0) return;
  const low = slots[0] + offset;
  out.varint(low < 0 ? -2 * low - 1 : 2 * low);
  for (let at = 0, next = slots[0]; at < used; next = slots[at++] + 1) {
    const count = counts[slots[at]];
    out.varint((slots[at] - next) * 2 + +(count !== 1));
    if (count !== 1) out.count(count);
  }
}

function readStore(input: Reader, sketch: Binned, sign: Sign): number {
  const span = input.varint();
  if (span === 0) return 0;
  const zigzag = input.varint();
  const low = zigzag % 2 === 1 ? -(zigzag + 1) / 2 : zigzag / 2;
  if (span > sketch.maxBins || !isBinIndex(low, sketch.scale) || !isBinIndex(low + span - 1, sketch.scale)) {
    throw new Error('the bins are out of range');
  }
  const high = (low + span - 1) | 0;
  const store = sketch[sign];
  store.borrow(low | 0, high);
  let total = 0;
  for (let index = (low - 1) | 0; index < high; ) {
    const tag = input.varint();
    if (tag >= 2 * (high - index)) throw new Error('a bin is outside its range');
    index += (tag >> 1) + 1;
    const count = tag & 1 ? input.count() : 1;
    store.add(index, count);
    total += count;
  }
  return total;
}

/** FNV-1a, 32 bits. */
function checksum(bytes: Uint8Array): number {
  return bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 0x811c9dc5 | 0);
}
