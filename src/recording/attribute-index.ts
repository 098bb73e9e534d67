import type { RawAttributes } from '../aggregate/attributes';
import { ensure } from '../util/maps';

const ownsKey = Object.prototype.hasOwnProperty;

/** A series with more attributes than this is not remembered. */
const MAX_ATTRIBUTES = 128;
const FIRST_SLOTS = 16;
/** At the least. A second probe is a mispredicted branch, and slots are small. */
const SLOTS_A_PATH = 8;
/** Odd, with well-mixed bits: 2^32 over the golden ratio. */
const HASH_FACTOR = 0x9e3779b1 | 0;

/** The ids of the attributes that are being looked up. */
const path = new Int32Array(MAX_ATTRIBUTES);
/** Changes with each use of `path`. An attribute with a getter that records would overwrite it halfway. */
let pathUses = 0;

function mixed(hash: number, id: number): number {
  return Math.imul(hash ^ (hash >>> 15) ^ id, HASH_FACTOR);
}

/** One key, with an id for each of its values. */
class Column {
  /** Most keys mostly have one value, and that one needs no map. */
  firstValue: unknown = undefined;
  /** 0 once there are more values. */
  firstId = 0;
  readonly ids = new Map<unknown, number>();
  /** The key that came after this one last time, and so most likely comes again. */
  next: Column = this;

  constructor(readonly key: string | undefined) {}
}

/**
 * A cache from attributes to their series that sorts and allocates nothing. Each pair of key and value has a small
 * id, and the ids in the order that the caller wrote them are a *path*. Another order is another path to the same
 * series. Paths lie in a hash table of two flat arrays, so that thousands of them stay in the processor's cache:
 *
 *     slots   [ 0, 1, 0, 6, … ]                     where each path starts; 0 is a free slot
 *     paths   [ 0,   0, 3, 1, 2, 3,   1, 2, 1, 4 ]  for each: its place in `found`, its length, and its ids
 */
export class AttributeIndex<T> {
  private readonly columns = new Map<string, Column>();
  private start = new Column(undefined);
  private lastId = 0;
  private slots = new Int32Array(FIRST_SLOTS);
  private paths: number[] = [0];
  private found: T[] = [];

  /** Once its paths have `maxLength` ids in all, it starts afresh. */
  constructor(private readonly maxLength: number) {}

  find(attributes: RawAttributes): T | undefined {
    pathUses = (pathUses + 1) & 0xffffff;
    const use = pathUses;
    let column = this.start;
    let length = 0;
    let hash = 0;
    for (const key in attributes) {
      // V8 removes this call, in exactly this form, from a for-in loop over a plain object.
      if (!ownsKey.call(attributes, key)) continue;
      if (column.next.key !== key) {
        const next = this.columns.get(key);
        if (next === undefined) return undefined;
        column.next = next;
      }
      column = column.next;
      const value: unknown = attributes[key];
      const id =
        column.firstId === 0 ? column.ids.get(value) : column.firstValue === value ? column.firstId : 0;
      if (!id || length === MAX_ATTRIBUTES) return undefined;
      path[length++] = id;
      hash = mixed(hash, id);
    }
    if (use !== pathUses) return undefined;
    const at = this.slots[this.slotOf(length, hash)];
    return at === 0 ? undefined : this.found[this.paths[at]];
  }

  /** Attributes with an array are not remembered: it may have changed by the next call. */
  remember(entries: readonly [key: string, value: unknown][], found: T): void {
    if (entries.length > MAX_ATTRIBUTES || entries.some(([, value]) => Object(value) === value)) return;
    if (this.paths.length > this.maxLength) this.clear();
    if (SLOTS_A_PATH * this.found.length >= this.slots.length) this.growSlots();
    const ids = entries.map(([key, value]) => this.idOf(key, value));
    path.set(ids);
    this.slots[this.slotOf(ids.length, ids.reduce(mixed, 0))] = this.paths.length;
    this.paths.push(this.found.length, ids.length, ...ids);
    this.found.push(found);
  }

  clear(): void {
    if (this.found.length === 0) return;
    this.columns.clear();
    this.start = new Column(undefined);
    this.lastId = 0;
    this.slots = new Int32Array(FIRST_SLOTS);
    this.paths = [0];
    this.found = [];
  }

  private idOf(key: string, value: unknown): number {
    const column = ensure(this.columns, key, () => new Column(key));
    const id = ensure(column.ids, value, () => ++this.lastId);
    column.firstValue = column.ids.size === 1 ? value : undefined;
    column.firstId = column.ids.size === 1 ? id : 0;
    return id;
  }

  /** The slot that has the first `length` ids of `path`, or the free one in which they belong. */
  private slotOf(length: number, hash: number): number {
    const { slots, paths } = this;
    const mask = slots.length - 1;
    for (let slot = (hash ^ (hash >>> 16)) & mask; ; slot = (slot + 1) & mask) {
      const at = slots[slot];
      if (at === 0) return slot;
      if (paths[at + 1] !== length) continue;
      let step = 0;
      while (step < length && paths[at + 2 + step] === path[step]) step++;
      if (step === length) return slot;
    }
  }

  private growSlots(): void {
    const { paths } = this;
    this.slots = new Int32Array(2 * this.slots.length);
    for (let at = 1; at < paths.length; at += 2 + paths[at + 1]) {
      const length = paths[at + 1];
      const ids = paths.slice(at + 2, at + 2 + length);
      path.set(ids);
      this.slots[this.slotOf(length, ids.reduce(mixed, 0))] = at;
    }
  }
}
