import { DenseStore } from './dense-store';
import { type Bin, binsOf, type Store } from './store';

/** What an entry of a `Map` takes, with the room that the map keeps spare. */
const BYTES_A_FAR_BIN = 48;
/** The array may be this many times as long as there are bins in use. */
const SLOTS_A_BIN = 32;
const MIN_BINS_TO_ARRANGE = 8;

/**
 * Counts for bins that lie too far apart for one array. The stretch with the most bins in use is an array all
 * the same, so that usual values are added quickly. Each of the others is an entry in a map.
 */
export class SparseStore implements Store {
  /** How many bins are in use. */
  size = 0;
  private near = new DenseStore();
  private far = new Map<number, number>();
  /** When the map has doubled, the array may be in the wrong place, as when a far value came first. */
  private arrangeAt = 0;

  /** The bins are ascending. `maxBins` limits the array. */
  constructor(
    bins: readonly Bin[],
    private readonly maxBins: number,
  ) {
    this.arrange(bins);
  }

  /** There is room only for bins in use: see `open`. */
  add(index: number, count: number): boolean {
    if (this.near.countAt(index) > 0) return this.near.add(index, count);
    const before = this.far.get(index);
    if (before !== undefined) this.far.set(index, before + count);
    return before !== undefined;
  }

  /** Takes a bin into use. */
  open(index: number, count: number): void {
    this.size++;
    if (this.near.add(index, count)) return;
    this.far.set(index, count);
    if (this.far.size >= this.arrangeAt) this.arrange(binsOf(this));
  }

  /** Adds all of a store of the same scale if the array has room for it, and tells whether it had. */
  addNear(store: DenseStore): boolean {
    if (!this.near.covers(store.lowest(), store.highest())) return false;
    this.near.addAll(store, 0);
    this.size = this.near.indexes().length + this.far.size;
    return true;
  }

  countAt(index: number): number {
    return this.near.countAt(index) || (this.far.get(index) ?? 0);
  }

  indexes(): Int32Array {
    const indexes = new Int32Array(this.size);
    indexes.set(this.near.indexes());
    indexes.set([...this.far.keys()], this.size - this.far.size);
    return indexes.sort();
  }

  lowest(): number {
    return this.indexes().at(0) ?? Infinity;
  }

  highest(): number {
    return this.indexes().at(-1) ?? -Infinity;
  }

  indexAtRank(rank: number): number | undefined {
    let seen = 0;
    return this.indexes().find((index) => {
      seen += this.countAt(index);
      return seen > rank;
    });
  }

  copy(): SparseStore {
    return new SparseStore(binsOf(this), this.maxBins);
  }

  get byteLength(): number {
    return this.near.byteLength + this.far.size * BYTES_A_FAR_BIN;
  }

  private arrange(bins: readonly Bin[]): void {
    const width = Math.min(this.maxBins, bins.length * SLOTS_A_BIN);
    this.near = new DenseStore();
    if (bins.length > 0) this.near.reserve(...fullestStretch(bins, width), width);
    this.far = new Map();
    for (const [index, count] of bins) if (!this.near.add(index, count)) this.far.set(index, count);
    this.size = bins.length;
    this.arrangeAt = 2 * this.far.size + MIN_BINS_TO_ARRANGE;
  }
}

/** Of all stretches of up to `width` bins, the one with the most in use. */
function fullestStretch(bins: readonly Bin[], width: number): [low: number, high: number] {
  let best = { first: 0, last: 0 };
  for (let first = 0, last = 0; last < bins.length; last++) {
    while (bins[last][0] - bins[first][0] >= width) first++;
    if (last - first > best.last - best.first) best = { first, last };
  }
  return [bins[best.first][0], bins[best.last][0]];
}
