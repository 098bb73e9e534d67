import type { Store } from './store';

type Counts = Uint8Array | Uint16Array | Float64Array;

const NO_BINS = new Uint8Array(0);
const NO_INDEXES = new Int32Array(0);
const MIN_SLACK = 32;
const BLOCK_BYTES = 1 << 15;

let block = NO_BINS.buffer;
let blockUsed = BLOCK_BYTES;
let usedIndexes = new Int32Array(1024);
/** Of `usedIndexes`, by their length. Making one costs more than encoding a small sketch. */
const shortViews: (Int32Array | undefined)[] = new Array(256).fill(undefined);

/**
 * Counts for a contiguous range of bins. A count takes one byte until it outgrows it, then two, then
 * eight: most series see few values in one interval, and this keeps them at about a byte a bin.
 */
export class DenseStore implements Store {
  /** Shared by all sketches that have no bins of a sign yet, so no room may be reserved in it. */
  static readonly EMPTY = new DenseStore();

  /** The bin that `counts[0]` counts. */
  private offset = 0;
  /** Only a decoder may write to them directly. */
  counts: Counts = NO_BINS;

  /** There is room for the bins that were reserved. */
  add(index: number, count: number): boolean {
    const counts = this.counts;
    const slot = index - this.offset;
    if (slot < 0 || slot >= counts.length) return false;
    const total = counts[slot] + count;
    counts[slot] = total;
    if (counts[slot] !== total) this.widen(slot, total);
    return true;
  }

  countAt(index: number): number {
    const slot = index - this.offset;
    return slot >= 0 && slot < this.counts.length ? this.counts[slot] : 0;
  }

  indexes(): Int32Array {
    const { counts, offset } = this;
    if (counts.length === 0) return NO_INDEXES;
    if (usedIndexes.length <= counts.length) {
      usedIndexes = new Int32Array(counts.length + 1);
      shortViews.fill(undefined);
    }
    const indexes = usedIndexes;
    let used = 0;
    // Without a branch, which would be mispredicted at every other bin in use.
    for (let slot = 0; slot < counts.length; slot++) {
      indexes[used] = slot + offset;
      used += +(counts[slot] > 0);
    }
    if (used >= shortViews.length) return indexes.subarray(0, used);
    shortViews[used] ??= indexes.subarray(0, used);
    return shortViews[used] as Int32Array;
  }

  indexAtRank(rank: number): number | undefined {
    const { counts } = this;
    let seen = 0;
    for (let slot = 0; slot < counts.length; slot++) {
      seen += counts[slot];
      if (seen > rank) return slot + this.offset;
    }
    return undefined;
  }

  get byteLength(): number {
    return this.counts instanceof Uint8Array ? this.counts.length : this.counts.byteLength;
  }

  lowest(): number {
    const { counts } = this;
    for (let slot = 0; slot < counts.length; slot++) if (counts[slot] !== 0) return slot + this.offset;
    return Infinity;
  }

  highest(): number {
    const { counts } = this;
    for (let slot = counts.length - 1; slot >= 0; slot--) if (counts[slot] !== 0) return slot + this.offset;
    return -Infinity;
  }

  covers(low: number, high: number): boolean {
    return low >= this.offset && high < this.offset + this.counts.length;
  }

  /** Makes room for `low` to `high`, which must include every bin in use and span at most `maxBins`. */
  reserve(low: number, high: number, maxBins: number): void {
    if (this.covers(low, high)) return;
    const span = high - low + 1;
    const length = Math.min(span + 2 * Math.max(MIN_SLACK, span >> 4), Math.max(span, maxBins));
    const offset = low - ((length - span) >> 1);
    const old = this.counts;
    const counts = new (old.constructor as new (length: number) => Counts)(length);
    const from = Math.max(0, offset - this.offset);
    const to = Math.min(old.length, offset + length - this.offset);
    if (from < to)
      counts.set(to - from === old.length ? old : old.subarray(from, to), from + this.offset - offset);
    this.counts = counts;
    this.offset = offset;
  }

  /**
   * An empty store with room for exactly `low` to `high`, cut from a shared block. An array of its own would cost
   * more than filling it; use this for sketches that are made together and let go together.
   */
  static borrowed(low: number, high: number): DenseStore {
    const store = new DenseStore();
    const length = high - low + 1;
    if (length > BLOCK_BYTES / 4) {
      store.reserve(low, high, 0);
      return store;
    }
    if (blockUsed + length > BLOCK_BYTES) [block, blockUsed] = [new ArrayBuffer(BLOCK_BYTES), 0];
    store.counts = new Uint8Array(block, blockUsed, length);
    store.offset = low;
    blockUsed += length;
    return store;
  }

  /** Adds the bins of a store that is `shift` scales finer. Room for them must be reserved. */
  addAll({ counts, offset }: DenseStore, shift: number): void {
    let slot = 0;
    if (shift === 0 && counts instanceof Uint8Array) {
      const [into, gap] = [this.counts, offset - this.offset];
      slot = into instanceof Uint8Array ? addBytes(into, counts, gap) : addToWide(into, counts, gap);
    }
    for (; slot < counts.length; slot++) {
      if (counts[slot] !== 0) this.add((slot + offset) >> shift, counts[slot]);
    }
  }

  copy(): DenseStore {
    if (this.counts.length === 0) return DenseStore.EMPTY;
    const copy = new DenseStore();
    copy.offset = this.offset;
    copy.counts = this.counts.slice();
    return copy;
  }

  clear(): void {
    this.counts.fill(0);
  }

  private widen(slot: number, total: number): void {
    this.counts = total === (total & 0xffff) ? new Uint16Array(this.counts) : new Float64Array(this.counts);
    this.counts[slot] = total;
  }
}

/**
 * The usual merge, four bins at a time and with no branch on a bin. It stops before a count could outgrow
 * its byte, and returns the slot of `from` that it has reached.
 */
function addBytes(into: Uint8Array, from: Uint8Array, gap: number): number {
  const ours = new DataView(into.buffer, into.byteOffset, into.length);
  const theirs = new DataView(from.buffer, from.byteOffset, from.length);
  const end = Math.min(from.length, into.length - gap) - 3;
  let slot = Math.max(0, -gap);
  for (; slot < end; slot += 4) {
    const a = ours.getInt32(slot + gap, true);
    const b = theirs.getInt32(slot, true);
    if ((a | b) & 0x80808080) break;
    ours.setInt32(slot + gap, (a + b) | 0, true);
  }
  return slot;
}

/** The same for a store whose counts have outgrown a byte, as in a query over many sketches. */
function addToWide(into: Uint16Array | Float64Array, from: Uint8Array, gap: number): number {
  const most = into instanceof Uint16Array ? 0xffff : Infinity;
  const end = Math.min(from.length, into.length - gap);
  let slot = Math.max(0, -gap);
  for (; slot < end; slot++) {
    const total = into[slot + gap] + from[slot];
    if (total > most) break;
    into[slot + gap] = total;
  }
  return slot;
}
