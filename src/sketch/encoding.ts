// A sketch on its own as bytes. The layout is in docs/formats.md.
import { type Binned, mergeStore, SIGNS, storeOf } from './bins';
import { readBins, type SketchVersion, writeBins } from './bins-codec';
import { Reader, Writer } from './bytes';
import { isContiguous } from './contiguous';
import { DenseStore } from './dense-store';
import { defaultMaxBins, MAX_BINS } from './limits';
import { binsOf, spanOf } from './store';

const CHECKSUM_BYTES = 4;

const scratch = new Writer();

export function encodeSketch(sketch: Binned, version: SketchVersion): Uint8Array {
  const out = scratch.reset();
  out.varint(version);
  if (version === 1) writeStatistics(out, sketch);
  else writeShortStatistics(out, sketch);
  writeBins(out, version === 1 ? withWideLimit(sketch) : sketch, version);
  const bytes = new Uint8Array(out.at + CHECKSUM_BYTES);
  bytes.set(out.written());
  new DataView(bytes.buffer).setInt32(out.at, checksum(out.written()));
  return bytes;
}

export function decodeSketch<T extends Binned>(bytes: Uint8Array, sketch: T): T {
  try {
    if (!(ArrayBuffer.isView(bytes) && bytes.length > CHECKSUM_BYTES)) throw new Error('it is too short');
    const version = bytes[0];
    if (version !== 1 && version !== 2)
      throw new Error(`its version is ${version}, and this release reads 1 and 2`);
    const end = bytes.length - CHECKSUM_BYTES;
    if (new DataView(bytes.buffer, bytes.byteOffset).getInt32(end) !== checksum(bytes.subarray(0, end))) {
      throw new Error('its checksum is wrong');
    }
    const input = new Reader(bytes.subarray(1, end));
    if (version === 1) readStatistics(input, sketch);
    else readShortStatistics(input, sketch);
    readBins(input, sketch, version);
    if (!input.isAtEnd) throw new Error('it has bytes left over');
    if (version === 1) undoWideLimit(sketch);
    return sketch;
  } catch (error) {
    throw new Error(`Cannot decode the sketch: ${(error as Error).message}`);
  }
}

/**
 * Version 1 can hold far values if its limit is exactly as wide as they lie apart. The largest limit has room for
 * all finite numbers at the default scale, so only a finer one may drop.
 */
function withWideLimit(sketch: Binned): Binned {
  if (isContiguous(sketch)) return sketch;
  const [positive, negative] = [new DenseStore(), new DenseStore()];
  const wide = { ...sketch, maxBins: MAX_BINS, limitsSpan: true, positive, negative };
  for (const sign of SIGNS) mergeStore(wide, sign, sketch[sign], sketch.scale);
  return { ...wide, maxBins: widestSpan(wide) };
}

function undoWideLimit(sketch: Binned): void {
  if (sketch.maxBins !== widestSpan(sketch)) return;
  const inUse = Math.max(...SIGNS.map((sign) => sketch[sign].indexes().length));
  let usual = defaultMaxBins(sketch.scale);
  // A sketch whose scale has dropped still has the limit that it began with.
  while (usual < inUse) usual *= 2;
  if (sketch.maxBins <= usual) return;
  sketch.maxBins = usual;
  sketch.limitsSpan = false;
  for (const sign of SIGNS) sketch[sign] = storeOf(binsOf(sketch[sign]), usual);
}

function widestSpan({ positive, negative }: Binned): number {
  return Math.max(spanOf(positive), spanOf(negative));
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

/** Leaves out the sum, and then the max, where they follow from the rest. */
function writeShortStatistics(out: Writer, sketch: Binned): void {
  const { count, sum, min, max } = sketch;
  let floats = [min, max, sum];
  if (Object.is(sum, likelySum(sketch))) floats = Object.is(min, max) ? [min] : [min, max];
  out.count(count);
  out.varint(floats.length);
  for (const value of floats) out.float(value);
}

function readShortStatistics(input: Reader, sketch: Binned): void {
  sketch.count = input.count();
  const floats = input.varint();
  if (floats < 1 || floats > 3) throw new Error('it has an unknown number of statistics');
  sketch.min = input.float();
  sketch.max = floats > 1 ? input.float() : sketch.min;
  sketch.sum = floats > 2 ? input.float() : likelySum(sketch);
}

function likelySum({ count, min, max }: Binned): number {
  return min === max ? min * count : min + max;
}

/** FNV-1a, 32 bits. */
function checksum(bytes: Uint8Array): number {
  return bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 0x811c9dc5 | 0);
}
