// The layout is in docs/formats.md.
import { isCount, isMaxBins } from './limits';
import { isBinIndex, MAX_SCALE, MIN_SCALE } from './mapping';
import type { Sign, Sketch } from './sketch';
import type { Store } from './store';

const VERSION = 1;
const CHECKSUM_BYTES = 4;
const MAX_HEADER_BYTES = 96;
const MAX_BYTES_A_BIN = 13;

class Cursor {
  at = 0;
  end: number;
  readonly view: DataView;

  constructor(readonly bytes: Uint8Array) {
    this.end = bytes.length;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  writeVarint(value: number): void {
    let rest = value;
    for (; rest > 0x7f; rest = Math.floor(rest / 0x80)) this.bytes[this.at++] = (rest & 0x7f) | 0x80;
    this.bytes[this.at++] = rest;
  }

  writeFloat(value: number): void {
    this.view.setFloat64(this.at, value);
    this.at += 8;
  }

  /** A whole count is a varint of one more than itself; any other is a zero and a float. */
  writeCount(count: number): void {
    const whole = Number.isSafeInteger(count + 1) && Number.isInteger(count);
    this.writeVarint(whole ? count + 1 : 0);
    if (!whole) this.writeFloat(count);
  }

  readVarint(): number {
    let value = 0;
    for (let weight = 1; weight <= 2 ** 49 && this.at < this.end; weight *= 0x80) {
      const byte = this.bytes[this.at++];
      value += (byte & 0x7f) * weight;
      if (byte < 0x80) return value;
    }
    throw damaged('a number is cut short or too long');
  }

  readFloat(): number {
    if (this.at + 8 > this.end) throw damaged('a number is cut short');
    this.at += 8;
    return this.view.getFloat64(this.at - 8);
  }

  readCount(): number {
    const whole = this.readVarint();
    const count = whole > 0 ? whole - 1 : this.readFloat();
    if (!isCount(count)) throw damaged('a count is negative or not finite');
    return count;
  }
}

const scratch = new Cursor(new Uint8Array(1 << 16));

export function encodeSketch(sketch: Sketch): Uint8Array {
  const bins = sketch.positive.counts.length + sketch.negative.counts.length;
  const bound = MAX_HEADER_BYTES + MAX_BYTES_A_BIN * bins;
  const out = bound <= scratch.end ? scratch : new Cursor(new Uint8Array(bound));
  out.at = 0;
  out.writeVarint(VERSION);
  out.writeVarint(sketch.scale - MIN_SCALE);
  out.writeVarint(sketch.maxBins);
  out.writeCount(sketch.sourceError);
  out.writeCount(sketch.count);
  out.writeCount(sketch.zeroCount);
  out.writeFloat(sketch.sum);
  out.writeFloat(sketch.min);
  out.writeFloat(sketch.max);
  writeStore(out, sketch.positive);
  writeStore(out, sketch.negative);
  out.view.setInt32(out.at, checksum(out.bytes, out.at));
  return out.bytes.slice(0, out.at + CHECKSUM_BYTES);
}

function writeStore(out: Cursor, store: Store): void {
  const { counts, offset } = store;
  const [low, high] = [store.lowest(), store.highest()];
  out.writeVarint(Math.max(0, high - low + 1));
  if (low > high) return;
  out.writeVarint(low < 0 ? -2 * low - 1 : 2 * low);
  let gap = 0;
  for (let slot = low - offset; slot <= high - offset; slot++) {
    const count = counts[slot];
    if (count === 0) {
      gap++;
      continue;
    }
    out.writeVarint(gap * 2 + (count === 1 ? 0 : 1));
    if (count !== 1) out.writeCount(count);
    gap = 0;
  }
}

export function decodeSketch(bytes: Uint8Array, sketch: Sketch): Sketch {
  if (!(ArrayBuffer.isView(bytes) && bytes.length > CHECKSUM_BYTES)) throw damaged('it is too short');
  if (bytes[0] !== VERSION) throw damaged(`its version is ${bytes[0]}, and this release reads ${VERSION}`);
  const input = new Cursor(bytes);
  input.at = 1;
  input.end -= CHECKSUM_BYTES;
  if (input.view.getInt32(input.end) !== checksum(bytes, input.end)) throw damaged('its checksum is wrong');

  sketch.scale = input.readVarint() + MIN_SCALE;
  sketch.maxBins = input.readVarint();
  if (sketch.scale > MAX_SCALE || !isMaxBins(sketch.maxBins))
    throw damaged('its scale or size is out of range');
  sketch.sourceError = input.readCount();
  sketch.count = input.readCount();
  sketch.zeroCount = input.readCount();
  sketch.sum = input.readFloat();
  sketch.min = input.readFloat();
  sketch.max = input.readFloat();
  const { count, min, max } = sketch;
  const bounded =
    count > 0 ? min <= max && min > -Infinity && max < Infinity : min === Infinity && max === -min;
  if (!bounded) throw damaged('its min and max do not fit');

  const counted =
    sketch.zeroCount + readStore(input, sketch, 'positive') + readStore(input, sketch, 'negative');
  if (!(Math.abs(counted - count) <= count * 1e-6)) throw damaged('its bins do not add up to its count');
  if (input.at !== input.end) throw damaged('it has bytes left over');
  return sketch;
}

function readStore(input: Cursor, sketch: Sketch, sign: Sign): number {
  const span = input.readVarint();
  if (span === 0) return 0;
  const zigzag = input.readVarint();
  const low = zigzag % 2 === 1 ? -(zigzag + 1) / 2 : zigzag / 2;
  const high = low + span - 1;
  if (span > sketch.maxBins || !isBinIndex(low, sketch.scale) || !isBinIndex(high, sketch.scale)) {
    throw damaged('its bins are out of range');
  }
  const store = sketch[sign];
  store.reserve(low | 0, high | 0, 0);
  let total = 0;
  for (let index = (low - 1) | 0; index < high; ) {
    const tag = input.readVarint();
    if (tag >= 2 * (high - index)) throw damaged('a bin is outside its range');
    index += (tag >> 1) + 1;
    const count = tag & 1 ? input.readCount() : 1;
    store.add(index, count);
    total += count;
  }
  return total;
}

/** FNV-1a, 32 bits. */
function checksum(bytes: Uint8Array, length: number): number {
  let hash = 0x811c9dc5 | 0;
  for (let at = 0; at < length; at++) hash = Math.imul(hash ^ bytes[at], 0x01000193);
  return hash;
}

function damaged(cause: string): Error {
  return new Error(`Cannot decode the sketch: ${cause}`);
}
