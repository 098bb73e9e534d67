// What a sketch holds, and the rules that keep its bins within their limit. Conversions and `Sketch` build on this.
import { binValue, scaleAccuracy } from './mapping';
import type { Store } from './store';

export type Sign = 'positive' | 'negative';

export const SIGNS: readonly Sign[] = ['positive', 'negative'];

/** The fields of a `Sketch`, which describes them. */
export interface Binned {
  count: number;
  sum: number;
  min: number;
  max: number;
  scale: number;
  maxBins: number;
  zeroCount: number;
  sourceError: number;
  positive: Store;
  negative: Store;
}

/** A value on a bin's edge is off by the full accuracy, and rounding must not tip it over the claim. */
const ROUNDING = 1e-12;

export function accuracyOf({ scale, sourceError }: Binned): number {
  const own = scaleAccuracy(scale) + ROUNDING;
  return Math.min(1, own + sourceError * (1 + own));
}

/** Counts a bin of the given scale, and leaves the statistics to the caller. */
export function addToBin(sketch: Binned, sign: Sign, index: number, scale: number, count: number): void {
  if (scale === sketch.scale && sketch[sign].add(index, count)) return;
  makeRoom(sketch, sign, index, index, scale);
  sketch[sign].add(index >> (scale - sketch.scale), count);
}

/** Reserves the bins `low` to `high` of the given scale, and lowers ours as far as that takes. */
export function makeRoom(sketch: Binned, sign: Sign, low: number, high: number, scale: number): void {
  if (scale < sketch.scale) coarsen(sketch, sketch.scale - scale);
  const store = sketch[sign];
  const finer = scale - sketch.scale;
  if (store.covers(low >> finer, high >> finer)) return;
  const from = Math.min(low >> finer, store.lowest());
  const to = Math.max(high >> finer, store.highest());
  let shift = 0;
  while ((to >> shift) - (from >> shift) >= sketch.maxBins) shift++;
  if (shift > 0) coarsen(sketch, shift);
  sketch[sign].reserve(from >> shift, to >> shift, sketch.maxBins);
}

export function mergeStore(sketch: Binned, sign: Sign, store: Store, scale: number): void {
  const low = store.lowest();
  if (low === Infinity) return;
  makeRoom(sketch, sign, low, store.highest(), scale);
  sketch[sign].addAll(store, scale - sketch.scale);
}

function coarsen(sketch: Binned, shift: number): void {
  sketch.positive = sketch.positive.copy(shift);
  sketch.negative = sketch.negative.copy(shift);
  sketch.scale -= shift;
}

function clamp(sketch: Binned, value: number): number {
  return Math.min(Math.max(value, sketch.min), sketch.max);
}

export function valueAtRank(sketch: Binned, rank: number): number {
  const { negative, positive, scale } = sketch;
  let seen = 0;
  for (let slot = negative.counts.length - 1; slot >= 0; slot--) {
    seen += negative.counts[slot];
    if (seen > rank) return clamp(sketch, -binValue(slot + negative.offset, scale));
  }
  seen += sketch.zeroCount;
  if (seen > rank) return clamp(sketch, 0);
  for (let slot = 0; slot < positive.counts.length; slot++) {
    seen += positive.counts[slot];
    if (seen > rank) return clamp(sketch, binValue(slot + positive.offset, scale));
  }
  return sketch.max;
}

export function valuesOf(sketch: Binned): [value: number, count: number][] {
  const { negative, positive, scale } = sketch;
  const bins: [number, number][] = [];
  for (let slot = negative.counts.length - 1; slot >= 0; slot--) {
    const count = negative.counts[slot];
    if (count !== 0) bins.push([clamp(sketch, -binValue(slot + negative.offset, scale)), count]);
  }
  if (sketch.zeroCount > 0) bins.push([clamp(sketch, 0), sketch.zeroCount]);
  for (let slot = 0; slot < positive.counts.length; slot++) {
    const count = positive.counts[slot];
    if (count !== 0) bins.push([clamp(sketch, binValue(slot + positive.offset, scale)), count]);
  }
  return bins;
}
