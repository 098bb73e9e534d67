export type Bin = [index: number, count: number];

/** The counts of one sign's bins. */
export interface Store {
  /** Adds to a bin. Returns false, and adds nothing, if there is no room for that bin yet. */
  add(index: number, count: number): boolean;
  countAt(index: number): number;
  /** The indexes of the bins in use, ascending. The result is valid until any store is asked again. */
  indexes(): Int32Array;
  /** The first bin in use, or Infinity. */
  lowest(): number;
  /** The last bin in use, or -Infinity. */
  highest(): number;
  /** The first bin at which the counts add up to more than `rank`, if they ever do. */
  indexAtRank(rank: number): number | undefined;
  copy(): Store;
  /** About how much memory the counts take. */
  readonly byteLength: number;
}

/** The bins in use, ascending, as they are at a scale that is `shift` lower. */
export function binsOf(store: Store, shift = 0): Bin[] {
  const bins: Bin[] = [];
  let last: Bin | undefined;
  for (const index of store.indexes()) {
    if (last?.[0] !== index >> shift) {
      last = [index >> shift, 0];
      bins.push(last);
    }
    last[1] += store.countAt(index);
  }
  return bins;
}

export function totalOf(bins: readonly Bin[]): number {
  return bins.reduce((total, [, count]) => total + count, 0);
}

/** How many bins lie from the first in use to the last. */
export function spanOf(store: Store): number {
  return Math.max(0, store.highest() - store.lowest() + 1);
}
