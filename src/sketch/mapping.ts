// Bin i holds (γ^i, γ^(i+1)] with γ = 2^(2^-scale), which is also OTel's exponential histogram.
// One step down in scale joins neighbouring bins, so the index at a coarser scale is a right shift.

export const MIN_SCALE = -11;
export const MAX_SCALE = 20;

const TABLE_SCALE = 10;
const TABLE_BINS = 1 << TABLE_SCALE;
// Twice as many slots as bins: no slot is wide enough to hold two bin boundaries.
const SLOT_BITS = TABLE_SCALE + 1;
const SMALLEST_NORMAL = 2 ** -1022;

const float = new Float64Array(1);
const words = new Int32Array(float.buffer);
const HIGH_WORD = new Uint8Array(Uint16Array.of(1).buffer)[0];

/** For each slot of [1, 2): the bin of its lower edge, and that bin's upper bound. */
const slotBin = new Int16Array(1 << SLOT_BITS);
const slotBound = new Float64Array(1 << SLOT_BITS);
for (let slot = 0, slots = slotBin.length, bin = -1, bound = 1; slot < slots; slot++) {
  if (1 + slot / slots > bound) bound = lowerBound(++bin + 1, TABLE_SCALE);
  slotBin[slot] = bin;
  slotBound[slot] = bound;
}

/** 2^-e for each biased exponent e, to bring a value into [1, 2) with one exact multiplication. */
const normaliser = new Float64Array(2047);
for (let biased = 0, power = 2 ** 1023; biased < 2047; biased++, power /= 2) normaliser[biased] = power;

/** The bin of a finite value above zero. */
export function binIndex(value: number, scale: number): number {
  if (scale > TABLE_SCALE || value < SMALLEST_NORMAL) return binIndexByLogarithm(value, scale);
  float[0] = value;
  const high = words[HIGH_WORD];
  const exponent = high >> 20;
  const slot = (high & 0xfffff) >> (20 - SLOT_BITS);
  const above = +(value * normaliser[exponent] > slotBound[slot]);
  return ((exponent - 1023) * TABLE_BINS + slotBin[slot] + above) >> (TABLE_SCALE - scale);
}

function binIndexByLogarithm(value: number, scale: number): number {
  let index = Math.ceil(Math.log2(value) * 2 ** MAX_SCALE) - 1;
  // The logarithm can round across a boundary. Subnormal boundaries are too coarse to correct it with.
  if (value >= SMALLEST_NORMAL) {
    if (value <= lowerBound(index, MAX_SCALE)) index--;
    else if (value > lowerBound(index + 1, MAX_SCALE)) index++;
  }
  return index >> (MAX_SCALE - scale);
}

export function lowerBound(index: number, scale: number): number {
  return 2 ** (index * 2 ** -scale);
}

/** The value that stands for a bin: as far from one end as from the other, in relative terms. */
export function binValue(index: number, scale: number): number {
  return Math.min(lowerBound(index, scale) * (1 + scaleAccuracy(scale)), Number.MAX_VALUE);
}

/** Whether a finite value can fall into this bin. */
export function isBinIndex(index: number, scale: number): boolean {
  const binsAnOctave = scale >= 0 ? 1 << scale : 2 ** scale;
  return Number.isInteger(index) && index >= -1075 * binsAnOctave - 1 && index < 1024 * binsAnOctave;
}

/** (γ − 1) / (γ + 1), in a form that does not overflow. */
export function scaleAccuracy(scale: number): number {
  return Math.tanh(Math.LN2 * 2 ** (-scale - 1));
}

/** The coarsest scale that is at least this accurate. */
export function scaleFor(relativeAccuracy: number): number {
  let scale = MIN_SCALE;
  while (scale < MAX_SCALE && scaleAccuracy(scale) > relativeAccuracy) scale++;
  return scale;
}
