import type { Encoder } from '@msgpack/msgpack';
import { put } from '../aggregate/attributes';
import { chunks } from '../util/slices';
import type { Steps } from '../util/steps';
import { BYTES, checkElements, checkKeys, MAX_KEYS, type MemoryBudget } from './budget';
import { checkDepth } from './expect';

/** How many values are decoded in one step. */
const VALUES_AT_ONCE = 1 << 14;
/** How many items of a list are encoded in one. */
const ITEMS_AT_ONCE = 16;
/** The type of an array whose length takes four bytes. */
const LONG_ARRAY = 0xdd;

type Library = typeof import('@msgpack/msgpack');
let loaded: Library | undefined;

/** Loaded with its first use, which is after the host has started. */
function library(): Library {
  loaded ??= require('@msgpack/msgpack') as Library;
  return loaded;
}

let encoder: Encoder | undefined;

export function encodeMsgpack(value: unknown): Uint8Array {
  encoder ??= new (library().Encoder)();
  const bytes = encoder.encode(value);
  // The encoder keeps its buffer, so one large message must not pin it.
  if (bytes.length > 1 << 20) encoder = undefined;
  return bytes;
}

/** The bytes of a list that may be long. */
export function* encodeList(items: readonly unknown[]): Steps<Uint8Array> {
  const head = Buffer.of(LONG_ARRAY, 0, 0, 0, 0);
  head.writeUInt32BE(items.length, 1);
  const parts: Uint8Array[] = [head];
  for (const some of chunks(items, ITEMS_AT_ONCE)) {
    parts.push(Buffer.concat(some.map(encodeMsgpack)));
    yield;
  }
  return Buffer.concat(parts);
}

/** For bytes that may be damaged. The library trusts declared lengths, so a few bytes could claim gigabytes. */
export function decodeMsgpack(bytes: Uint8Array): unknown {
  new Walker(bytes).skipValue(0, Infinity);
  return library().decode(bytes);
}

/** The same for bytes from outside, which may hold millions of values. */
export function* parseMsgpack(bytes: Uint8Array, budget: MemoryBudget, maxKeys = MAX_KEYS): Steps<unknown> {
  const walker = new Walker(bytes);
  const [value] = yield* parseValues(walker, 1, 0, { budget, maxKeys });
  if (walker.at !== bytes.length) throw new Error('the MessagePack has bytes left over');
  return value;
}

/** The library decodes each run of small values. A large array or map is taken apart here. */
function* parseValues(
  walker: Walker,
  count: number,
  depth: number,
  limits: { budget: MemoryBudget; maxKeys: number },
): Steps<unknown[]> {
  // They are joined at the end. An array that grows is copied again and again.
  const parts: unknown[][] = [];
  for (let left = count; left > 0; left -= parts[parts.length - 1].length) {
    const from = walker.at;
    const small = walker.skipSmallValues(left, depth);
    limits.budget.spend(walker.takeMemory());
    if (small > 0) {
      parts.push([...new (library().Decoder)().decodeMulti(walker.bytes.subarray(from, walker.at))]);
    } else {
      const isMap = walker.isAtMap;
      checkDepth(depth + 1);
      const length = walker.skipHead();
      if (isMap) checkKeys(length / 2, limits.maxKeys);
      else checkElements(length);
      const members = yield* parseValues(walker, length, depth + 1, limits);
      parts.push([isMap ? yield* mapOf(members) : members]);
    }
    yield;
  }
  return ([] as unknown[]).concat(...parts);
}

function* mapOf(keysAndValues: unknown[]): Steps<Record<string, unknown>> {
  const map: Record<string, unknown> = {};
  for (let at = 0; at < keysAndValues.length; at += 2) {
    const key = keysAndValues[at];
    if (typeof key !== 'string' && typeof key !== 'number') throw new Error('a key is no string or number');
    put(map, String(key), keysAndValues[at + 1]);
    if (at % VALUES_AT_ONCE === 0) yield;
  }
  return map;
}

// For the type bytes 0xc0 to 0xdf: the width of a length field, and the fixed bytes that follow it.
const LENGTH_BYTES = '00001241240000000000000001242424';
const FIXED_BYTES = [0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17, 0, 0, 0];
/** Bytes become a view, and extensions an object with one. */
const BYTES_A_VIEW = 160;

/** Passes over values without decoding them, and adds up the memory that they would take. */
class Walker {
  at = 0;
  private memory = 0;
  private passed = 0;

  constructor(readonly bytes: Uint8Array) {}

  get isAtMap(): boolean {
    const type = this.bytes[this.at];
    return type >> 4 === 8 || type === 0xde || type === 0xdf;
  }

  takeMemory(): number {
    const { memory } = this;
    this.memory = 0;
    return memory;
  }

  /** Passes as many of `count` values as make one step, and returns how many those are. */
  skipSmallValues(count: number, depth: number): number {
    const until = this.passed + VALUES_AT_ONCE;
    for (let skipped = 0; skipped < count; skipped++) {
      const { at, memory } = this;
      if (this.skipValue(depth, until)) continue;
      this.at = at;
      this.memory = memory;
      return skipped;
    }
    return count;
  }

  /** False if it gave up, because `passed` had reached `until`. */
  skipValue(depth: number, until: number): boolean {
    if (this.passed++ >= until) return false;
    let children = this.skipHead();
    if (children > 0) checkDepth(depth + 1);
    for (; children > 0; children--) if (!this.skipValue(depth + 1, until)) return false;
    return true;
  }

  /** Passes a scalar, or the head of an array or a map. Returns how many values follow as its members. */
  skipHead(): number {
    const { bytes, isAtMap } = this;
    if (this.at >= bytes.length) throw cutShort();
    const type = bytes[this.at++];
    this.memory += BYTES.element;
    if (type < 0x80 || type >= 0xe0) return 0;
    let length = type < 0xa0 ? type & 15 : type < 0xc0 ? type & 31 : 0;
    for (let left = type < 0xc0 ? 0 : LENGTH_BYTES.charCodeAt(type - 0xc0) - 48; left > 0; left--)
      length = length * 256 + (bytes[this.at++] ?? 0);
    if (type < 0xa0 || type >= 0xdc) {
      this.memory += BYTES.container + (isAtMap ? BYTES.text * length : 0);
      return isAtMap ? 2 * length : length;
    }
    const isView = (type >= 0xc4 && type <= 0xc9) || (type >= 0xd4 && type <= 0xd8);
    const isText = type < 0xc0 || type >= 0xd9;
    this.memory += isView ? BYTES_A_VIEW : isText ? BYTES.text + length : 2 * BYTES.element;
    this.at += length + (type < 0xc0 ? 0 : FIXED_BYTES[type - 0xc0]);
    if (this.at > bytes.length) throw cutShort();
    return 0;
  }
}

const cutShort = (): Error => new Error('the MessagePack is cut short');
