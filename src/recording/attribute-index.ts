import type { RawAttributes } from '../aggregate/attributes';
import { ensure } from '../util/maps';

const ownsKey = Object.prototype.hasOwnProperty;

/** Stands for no series. */
export const UNKNOWN = 0;

/** A series with more attributes than this is not remembered. */
const MAX_ATTRIBUTES = 128;
const GUESSES = 32;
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

/** Tells the few values of a method, a scheme or a status apart, for less than a map does. */
function guessOf(value: unknown): number {
  if (typeof value === 'number') return ((value | 0) % 31) & (GUESSES - 1);
  if (typeof value !== 'string' || value === '') return value === true ? 1 : 0;
  return (value.length + value.charCodeAt(value.length >> 1)) & (GUESSES - 1);
}

/** The same as `===`, which V8 would call a function for if it saw texts and numbers in one place. */
function isSame(a: unknown, b: unknown): boolean {
  if (typeof a === 'string' && typeof b === 'string') return a === b;
  return a === b;
}

/** One key, with an id for each of its values. */
class Column {
  readonly ids = new Map<unknown, number>();
  /** A value and its id for each guess, until two values have the same guess. */
  guesses: unknown[] | undefined = new Array(2 * GUESSES).fill(0);
  /** The last two keys that came after this one. One of them most likely comes again. */
  next: Column = this;
  otherNext: Column = this;

  constructor(readonly key: string) {}

  add(value: unknown, id: number): number {
    this.ids.set(value, id);
    const at = 2 * guessOf(value);
    if (this.guesses?.[at + 1] === 0 && !Number.isNaN(value)) this.guesses.splice(at, 2, value, id);
    else this.guesses = undefined;
    return id;
  }
}

/**
 * A cache from attributes to the number of their series that sorts and allocates nothing. Each pair of key and value
 * has a small id, and the ids in the order that the caller wrote them are a *path*. Another order is another path to
 * the same series.
 *
 * A service records a request into several instruments, mostly with the same attributes. So a few tables can each
 * have a *seat* in one index, and only the first of them has to fetch the path into the processor's cache. With two seats:
 *
 *     slots   [ 0, 1, 0, 7, … ]                        where each path starts; 0 is a free slot
 *     paths   [ 0,   3, 1, 2, 3, 1, 0,   2, 1, 4, 2, 1 ]  for each: its length, its ids, and each seat's series
 */
export class AttributeIndex {
  private readonly columns = new Map<string, Column>();
  /** For each seat, what comes before its first key. */
  private starts: Column[] = [];
  private lastId = 0;
  private slots = new Int32Array(FIRST_SLOTS);
  private paths = new Int32Array(FIRST_SLOTS);
  private pathsEnd = 1;
  private pathCount = 0;
  private idCount = 0;
  /** Once its paths have this many ids in all, it starts afresh. */
  private maxIds = 0;

  constructor(private readonly seats = 1) {}

  get hasFreeSeat(): boolean {
    return this.starts.length < this.seats;
  }

  /** Gives a free seat, and makes room for paths of `maxIds` more ids. */
  takeSeat(maxIds: number): number {
    this.maxIds += maxIds;
    return this.starts.push(new Column('')) - 1;
  }

  find(seat: number, attributes: RawAttributes): number {
    pathUses = (pathUses + 1) & 0xffffff;
    const use = pathUses;
    let column = this.starts[seat];
    let length = 0;
    let hash = 0;
    for (const key in attributes) {
      // V8 removes this call, in exactly this form, from a for-in loop over a plain object.
      if (!ownsKey.call(attributes, key)) continue;
      if (column.next.key === key) column = column.next;
      else if (column.otherNext.key === key) column = column.otherNext;
      else {
        const next = this.columns.get(key);
        if (next === undefined) return UNKNOWN;
        column.otherNext = column.next;
        column.next = next;
        column = next;
      }
      const value: unknown = attributes[key];
      const { guesses } = column;
      let id: number | undefined;
      if (guesses === undefined) id = column.ids.get(value);
      else {
        const at = 2 * guessOf(value);
        if (isSame(guesses[at], value)) id = guesses[at + 1] as number;
      }
      if (!id || length === MAX_ATTRIBUTES) return UNKNOWN;
      path[length++] = id;
      hash = mixed(hash, id);
    }
    if (use !== pathUses) return UNKNOWN;
    const at = this.slots[this.slotOf(length, hash)];
    return at === 0 ? UNKNOWN : this.paths[at + 1 + length + seat];
  }

  /** Attributes with an array are not remembered: it may have changed by the next call. */
  remember(seat: number, entries: readonly [key: string, value: unknown][], series: number): void {
    if (entries.length > MAX_ATTRIBUTES || entries.some(([, value]) => Object(value) === value)) return;
    if (this.idCount > this.maxIds) this.clear();
    if (SLOTS_A_PATH * this.pathCount >= this.slots.length) this.growSlots();
    const ids = entries.map(([key, value]) => this.idOf(key, value));
    path.set(ids);
    const slot = this.slotOf(ids.length, ids.reduce(mixed, 0));
    this.slots[slot] ||= this.append(ids);
    this.paths[this.slots[slot] + 1 + ids.length + seat] = series;
  }

  /** Forgets a seat's series that are gone. Once most paths lead nowhere, it lets go of all. */
  prune(seat: number, isGone: (series: number) => boolean): void {
    const { paths, seats } = this;
    let used = 0;
    for (let at = 1; at < this.pathsEnd; at = this.after(at)) {
      const first = at + 1 + paths[at];
      if (isGone(paths[first + seat])) paths[first + seat] = UNKNOWN;
      let other = 0;
      while (other < seats && paths[first + other] === UNKNOWN) other++;
      if (other < seats) used++;
    }
    if (2 * used < this.pathCount) this.clear();
  }

  private clear(): void {
    this.columns.clear();
    this.starts = this.starts.map(() => new Column(''));
    this.slots = new Int32Array(FIRST_SLOTS);
    this.paths = new Int32Array(FIRST_SLOTS);
    this.pathsEnd = 1;
    this.lastId = this.pathCount = this.idCount = 0;
  }

  private idOf(key: string, value: unknown): number {
    const column = ensure(this.columns, key, () => new Column(key));
    return column.ids.get(value) ?? column.add(value, ++this.lastId);
  }

  /** Gives where the new path starts. */
  private append(ids: readonly number[]): number {
    const at = this.pathsEnd;
    this.pathsEnd += 1 + ids.length + this.seats;
    if (this.pathsEnd > this.paths.length) {
      const grown = new Int32Array(Math.ceil(1.5 * this.pathsEnd));
      grown.set(this.paths);
      this.paths = grown;
    }
    this.paths[at] = ids.length;
    this.paths.set(ids, at + 1);
    this.pathCount++;
    this.idCount += ids.length;
    return at;
  }

  private after(at: number): number {
    return at + 1 + this.paths[at] + this.seats;
  }

  /** The slot that has the first `length` ids of `path`, or the free one in which they belong. */
  private slotOf(length: number, hash: number): number {
    const { slots, paths } = this;
    const mask = slots.length - 1;
    for (let slot = (hash ^ (hash >>> 16)) & mask; ; slot = (slot + 1) & mask) {
      const at = slots[slot];
      if (at === 0) return slot;
      if (paths[at] !== length) continue;
      let step = 0;
      while (step < length && paths[at + 1 + step] === path[step]) step++;
      if (step === length) return slot;
    }
  }

  private growSlots(): void {
    const { paths } = this;
    this.slots = new Int32Array(2 * this.slots.length);
    for (let at = 1; at < this.pathsEnd; at = this.after(at)) {
      let hash = 0;
      for (let step = 0; step < paths[at]; step++) {
        path[step] = paths[at + 1 + step];
        hash = mixed(hash, path[step]);
      }
      this.slots[this.slotOf(paths[at], hash)] = at;
    }
  }
}
