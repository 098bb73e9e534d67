// What a sketch holds, and the rule that keeps its bins within their limit. Conversions and `Sketch` build on this.
import { DenseStore } from './dense-store';
import { ListStore } from './list-store';
import { binIndex } from './mapping';
import { SparseStore } from './sparse-store';
import { type Bin, binsOf, type Store } from './store';

export type Sign = 'positive' | 'negative';

export const SIGNS: readonly Sign[] = ['positive', 'negative'];

/**
 * The fields of a `Sketch`, which describes them. The scale is the highest at which each sign keeps to `maxBins`.
 * That depends only on which values there are, and so not on the order of adding or merging.
 * A store is sparse exactly when its bins span more than `maxBins`.
 */
export interface Binned {
  count: number;
  sum: number;
  min: number;
  max: number;
  scale: number;
  maxBins: number;
  limitsSpan: boolean;
  zeroCount: number;
  sourceError: number;
  positive: Store;
  negative: Store;
}

/** Counts a finite value, and leaves the statistics to the caller. */
export function addValue(sketch: Binned, value: number, count: number): void {
  if (value === 0) sketch.zeroCount += count;
  else addToBin(sketch, signOf(value), binIndex(Math.abs(value), sketch.scale), sketch.scale, count);
}

export function signOf(value: number): Sign {
  return value > 0 ? 'positive' : 'negative';
}

/** Adds a count above zero to a bin of the given scale, and leaves the statistics to the caller. */
export function addToBin(sketch: Binned, sign: Sign, index: number, scale: number, count: number): void {
  if (scale === sketch.scale && sketch[sign].add(index, count)) return;
  makeRoom(sketch, sign, index, index, scale);
  const ownIndex = index >> (scale - sketch.scale);
  const store = sketch[sign];
  if (store.add(ownIndex, count)) return;
  const sparse = store instanceof SparseStore ? store : new SparseStore(binsOf(store), sketch.maxBins);
  sparse.open(ownIndex, count);
  sketch[sign] = sparse;
  keepToLimit(sketch, sign);
}

function keepToLimit(sketch: Binned, sign: Sign): void {
  const isOverfull = (store: Store): boolean => store instanceof SparseStore && store.size > sketch.maxBins;
  while (isOverfull(sketch[sign])) coarsen(sketch, 1);
}

/**
 * Reserves the bins `low` to `high` of the given scale in one array, and gives the store that has it. If they lie
 * too far apart, a limit on the span lowers our scale. Without one nothing is reserved.
 */
export function makeRoom(
  sketch: Binned,
  sign: Sign,
  low: number,
  high: number,
  scale: number,
): DenseStore | undefined {
  if (scale < sketch.scale) coarsen(sketch, sketch.scale - scale);
  if (sketch[sign] === DenseStore.EMPTY) sketch[sign] = new DenseStore();
  if (sketch[sign] instanceof ListStore) sketch[sign] = sketch[sign].copy();
  const store = sketch[sign];
  if (!(store instanceof DenseStore)) return undefined;
  const finer = scale - sketch.scale;
  if (store.covers(low >> finer, high >> finer)) return store;
  const from = Math.min(low >> finer, store.lowest());
  const to = Math.max(high >> finer, store.highest());
  const shift = shiftToFit(from, to, sketch.maxBins);
  if (shift === 0) {
    store.reserve(from, to, sketch.maxBins);
    return store;
  }
  if (!sketch.limitsSpan) return undefined;
  coarsen(sketch, shift);
  return makeRoom(sketch, sign, low, high, scale);
}

/** By how much the scale must drop for the bins `low` to `high` to become at most `maxBins`. */
export function shiftToFit(low: number, high: number, maxBins: number): number {
  let shift = 0;
  while ((high >> shift) - (low >> shift) >= maxBins) shift++;
  return shift;
}

/** Adds the bins of a store of the given scale. */
export function mergeStore(sketch: Binned, sign: Sign, store: Store, scale: number): void {
  if (store instanceof ListStore) {
    for (const value of store.values) if (value > 0) addToBin(sketch, sign, binIndex(value, scale), scale, 1);
    return;
  }
  if (store instanceof DenseStore) {
    const low = store.lowest();
    if (low === Infinity) return;
    const room = makeRoom(sketch, sign, low, store.highest(), scale);
    if (room) {
      room.addAll(store, scale - sketch.scale);
      return;
    }
    const ours = sketch[sign];
    if (ours instanceof SparseStore && scale === sketch.scale && ours.addNear(store)) {
      keepToLimit(sketch, sign);
      return;
    }
  }
  for (const [index, count] of binsOf(store)) addToBin(sketch, sign, index, scale, count);
}

/** A store of these ascending bins. */
export function storeOf(bins: readonly Bin[], maxBins: number): Store {
  const store = new DenseStore();
  if (bins.length === 0) return store;
  const [low, high] = [bins[0][0], bins[bins.length - 1][0]];
  if (high - low >= maxBins) return new SparseStore(bins, maxBins);
  store.reserve(low, high, maxBins);
  for (const [index, count] of bins) store.add(index, count);
  return store;
}

function coarsen(sketch: Binned, shift: number): void {
  for (const sign of SIGNS) sketch[sign] = storeOf(binsOf(sketch[sign], shift), sketch.maxBins);
  sketch.scale -= shift;
}
