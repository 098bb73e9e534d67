import { DenseStore } from './dense-store';
import { DEFAULT_SCALE } from './limits';
import { binIndex } from './mapping';
import type { Store } from './store';

/**
 * The positive bins of a few values at the default scale, worked out only when someone asks. Most sketches of a few
 * values are just sent or merged. It never changes: a sketch that grows takes a copy.
 */
export class ListStore implements Store {
  /** None is negative, and their bins span no more than a dense store may. */
  constructor(readonly values: readonly number[]) {}

  add(): boolean {
    return false;
  }

  countAt(index: number): number {
    return this.ascending().filter((each) => each === index).length;
  }

  indexes(): Int32Array {
    return Int32Array.from(new Set(this.ascending()));
  }

  lowest(): number {
    return this.ascending().at(0) ?? Infinity;
  }

  highest(): number {
    return this.ascending().at(-1) ?? -Infinity;
  }

  indexAtRank(rank: number): number | undefined {
    return this.ascending()[Math.max(0, Math.floor(rank))];
  }

  copy(): DenseStore {
    const indexes = this.ascending();
    const store = new DenseStore();
    if (indexes.length > 0) store.reserve(indexes[0], indexes[indexes.length - 1], 0);
    for (const index of indexes) store.add(index, 1);
    return store;
  }

  get byteLength(): number {
    return this.values.length * Float64Array.BYTES_PER_ELEMENT;
  }

  /** The bin of each value above zero. */
  private ascending(): number[] {
    return this.values
      .filter((value) => value > 0)
      .map((value) => binIndex(value, DEFAULT_SCALE))
      .sort((a, b) => a - b);
  }
}
