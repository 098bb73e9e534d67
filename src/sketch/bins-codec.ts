// The bins of a sketch as bytes, alone or within a batch. The layout is in docs/formats.md.
import { addToBin, type Binned, type Sign } from './bins';
import type { Reader, Writer } from './bytes';
import { contiguous } from './contiguous';
import { DenseStore } from './dense-store';
import { addImpliedBins, hasImpliedBins } from './implied';
import { DEFAULT_BINS, DEFAULT_SCALE, defaultMaxBins, isMaxBins, MAX_BINS } from './limits';
import { isBinIndex, MAX_SCALE, MIN_SCALE } from './mapping';
import type { Store } from './store';

export type SketchVersion = 1 | 2;

// The flags of version 2. The first five tell which parts follow; version 1 always has them all.
const SETTINGS = 1;
const SOURCE_ERROR = 2;
const ZEROS = 4;
const POSITIVE = 8;
const NEGATIVE = 16;
const IMPLIED = 32;
const LIMITS_SPAN = 64;

const ALL_PARTS = SETTINGS | SOURCE_ERROR | ZEROS | POSITIVE | NEGATIVE;

/** Version 1 needs contiguous bins, and so folds far values. */
export function writeBins(out: Writer, sketch: Binned, version: SketchVersion): void {
  if (version === 1) {
    writeParts(out, contiguous(sketch), ALL_PARTS);
    return;
  }
  const flags = flagsOf(sketch);
  out.varint(flags);
  writeParts(out, sketch, flags);
}

function flagsOf(sketch: Binned): number {
  let flags = sketch.limitsSpan ? LIMITS_SPAN : 0;
  if (sketch.scale !== DEFAULT_SCALE || sketch.maxBins !== DEFAULT_BINS) flags |= SETTINGS;
  if (sketch.sourceError !== 0) flags |= SOURCE_ERROR;
  if (hasImpliedBins(sketch)) return flags | IMPLIED;
  if (sketch.zeroCount > 0) flags |= ZEROS;
  if (sketch.positive.byteLength > 0) flags |= POSITIVE;
  if (sketch.negative.byteLength > 0) flags |= NEGATIVE;
  return flags;
}

function writeParts(out: Writer, sketch: Binned, flags: number): void {
  if (flags & SETTINGS) {
    out.varint(sketch.scale - MIN_SCALE);
    out.varint(sketch.maxBins);
  }
  if (flags & SOURCE_ERROR) out.count(asError(sketch.sourceError));
  if (flags & ZEROS) out.count(sketch.zeroCount);
  if (flags & POSITIVE) writeStore(out, sketch.positive);
  if (flags & NEGATIVE) writeStore(out, sketch.negative);
}

/** For a new sketch that has its statistics already: the bins are checked against them. */
export function readBins(input: Reader, sketch: Binned, version: SketchVersion): void {
  const { count, min, max } = sketch;
  const isBounded =
    count > 0 ? min <= max && min > -Infinity && max < Infinity : min === Infinity && max === -min;
  if (!isBounded) throw new Error('the min and the max do not fit');
  const flags = version === 1 ? ALL_PARTS | LIMITS_SPAN : input.varint();
  if (flags >= 2 * LIMITS_SPAN) throw new Error('the bins have unknown flags');
  sketch.limitsSpan = (flags & LIMITS_SPAN) !== 0;
  if (flags & SETTINGS) readSettings(input, sketch);
  if (flags & SOURCE_ERROR) sketch.sourceError = asError(input.uncheckedCount());
  if (flags & ZEROS) sketch.zeroCount = input.count();
  let counted = sketch.zeroCount;
  if (flags & POSITIVE) counted += readStore(input, sketch, 'positive');
  if (flags & NEGATIVE) counted += readStore(input, sketch, 'negative');
  if (flags & IMPLIED && counted === 0) addImpliedBins(sketch);
  else if (!(Math.abs(counted - count) <= count * 1e-6))
    throw new Error('the bins do not add up to the count');
  // Version 1 does not say whether its limit was chosen, so one that a default gives is taken for a default.
  if (version === 1 && isDefaultLimit(sketch)) sketch.limitsSpan = false;
}

/** Reads past what `readBins` would read, for much less. It checks nothing. */
export function skipBins(input: Reader, version: SketchVersion): void {
  const flags = version === 1 ? ALL_PARTS : input.varint();
  if (flags & SETTINGS) readSettings(input, { scale: 0, maxBins: 0 });
  if (flags & SOURCE_ERROR) input.uncheckedCount();
  if (flags & ZEROS) input.uncheckedCount();
  if (flags & POSITIVE) skipStore(input);
  if (flags & NEGATIVE) skipStore(input);
}

function skipStore(input: Reader): void {
  let binsLeft = input.varint();
  // The lowest index.
  if (binsLeft > 0) input.varint();
  while (binsLeft > 0) {
    const tag = input.varint();
    binsLeft -= Math.floor(tag / 2) + 1;
    if (tag & 1) input.uncheckedCount();
  }
}

function isDefaultLimit({ maxBins, scale }: Binned): boolean {
  return maxBins === DEFAULT_BINS || maxBins === defaultMaxBins(scale) || maxBins === MAX_BINS;
}

function readSettings(input: Reader, sketch: Pick<Binned, 'scale' | 'maxBins'>): void {
  const [scale, maxBins] = [input.varint() + MIN_SCALE, input.varint()];
  if (scale > MAX_SCALE || !isMaxBins(maxBins)) throw new Error('the scale or the size is out of range');
  sketch.scale = scale | 0;
  sketch.maxBins = maxBins | 0;
}

/** An error that is not known promises nothing. Stores of version 1 may hold NaN here. */
function asError(error: number): number {
  return error >= 0 && error <= 1 ? error : 1;
}

function writeStore(out: Writer, store: Store): void {
  const indexes = store.indexes();
  if (indexes.length === 0) {
    out.varint(0);
    return;
  }
  const low = indexes[0];
  out.varint(indexes[indexes.length - 1] - low + 1);
  out.varint(low < 0 ? -2 * low - 1 : 2 * low);
  for (let at = 0, next = low; at < indexes.length; next = indexes[at++] + 1) {
    const count = store.countAt(indexes[at]);
    out.varint((indexes[at] - next) * 2 + +(count !== 1));
    if (count !== 1) out.count(count);
  }
}

/** Gives the total of the counts. */
function readStore(input: Reader, sketch: Binned, sign: Sign): number {
  const span = input.varint();
  if (span === 0) return 0;
  const { scale, maxBins, limitsSpan } = sketch;
  const zigzag = input.varint();
  const low = zigzag % 2 === 1 ? -(zigzag + 1) / 2 : zigzag / 2;
  if ((limitsSpan && span > maxBins) || !isBinIndex(low, scale) || !isBinIndex(low + span - 1, scale)) {
    throw new Error('the bins are out of range');
  }
  const high = (low + span - 1) | 0;
  const dense = span <= maxBins ? DenseStore.borrowed(low | 0, high) : undefined;
  if (dense) sketch[sign] = dense;
  const ofSmallBins = dense && readSmallBins(input, dense.counts);
  if (ofSmallBins) return ofSmallBins;
  dense?.clear();
  let total = 0;
  for (let index = (low - 1) | 0; index < high; ) {
    const tag = input.varint();
    if (tag >= 2 * (high - index)) throw new Error('a bin is outside its range');
    // At the finest scales a tag has more than 32 bits. Only then is it divided, which is slow.
    index = (index + (tag <= 0x7fffffff ? tag >> 1 : Math.floor(tag / 2)) + 1) | 0;
    const count = tag & 1 ? input.count() : 1;
    if (dense) dense.add(index, count);
    else if (count > 0) addToBin(sketch, sign, index, scale, count);
    total += count;
  }
  if (sketch.scale !== scale) throw new Error('there are more bins than its limit');
  return total;
}

/**
 * For the usual store, in which each tag and count is one byte. Whether a count follows its tag is a toss-up, so this
 * does not branch on it. Gives the total of the counts, or 0 and no progress for any other store.
 */
function readSmallBins(input: Reader, counts: DenseStore['counts']): number {
  const { bytes } = input;
  const last = bytes.length - 1;
  let { at } = input;
  let total = 0;
  for (let slot = 0; slot < counts.length; slot++) {
    if (at > last) return 0;
    const tag = bytes[at];
    const hasCount = tag & 1;
    // A count is written as one more than itself, and 0 would announce a float.
    const count = (bytes[Math.min(at + 1, last)] - 2) * hasCount + 1;
    slot += tag >> 1;
    if (tag > 0x7f || count < 0 || count >= 0x7f || slot >= counts.length) return 0;
    counts[slot] = count;
    total += count;
    at += 1 + hasCount;
  }
  if (at > bytes.length || total === 0) return 0;
  input.at = at;
  return total;
}
