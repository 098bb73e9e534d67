import { type Attributes, cleanAttributes, put } from '../aggregate/attributes';
import type { Reader } from '../sketch/bytes';
import { bytesOfWord, type MemoryBudget } from './budget';

/** Of a point, and the elements of one. Far more than are kept, and few enough to be read without a pause. */
const MAX_ATTRIBUTES = 256;
/** How many sets of attributes are remembered, and how many of their keys and values. */
const MAX_KNOWN_SETS = 4096;
const MAX_KNOWN_WORDS = 16_384;

interface KnownSet {
  /** Of each key and value. */
  ids: number[];
  attributes: Attributes;
  bytes: number;
}

/**
 * The sets of attributes that were read before. The metrics of a request mostly have the same ones, as do the
 * pieces of a lane. Their points then share one object.
 */
export class KnownAttributes {
  private readonly idsByWord = new Map<unknown, number>();
  private readonly byHash = new Map<number, KnownSet>();
  private nextId = 0;

  /** Each batch numbers its words by itself. This number is never that of another word. */
  idOf(word: unknown): number {
    const id = this.idsByWord.get(word);
    if (id !== undefined) return id;
    if (this.idsByWord.size < MAX_KNOWN_WORDS) this.idsByWord.set(word, this.nextId);
    return this.nextId++;
  }

  /** By the first `length` of the ids. */
  find(ids: readonly number[], length: number): KnownSet | undefined {
    const known = this.byHash.get(hashOf(ids, length));
    if (known?.ids.length !== length) return undefined;
    for (let at = 0; at < length; at++) if (known.ids[at] !== ids[at]) return undefined;
    return known;
  }

  add(set: KnownSet): void {
    if (this.byHash.size < MAX_KNOWN_SETS) this.byHash.set(hashOf(set.ids, set.ids.length), set);
  }
}

function hashOf(ids: readonly number[], length: number): number {
  let hash = length;
  for (let at = 0; at < length; at++) hash = (Math.imul(hash, 1021) + ids[at]) & 0x3fffffff;
  return hash;
}

/** Reads the attributes of a batch's points. */
export class AttributeReader {
  /** Of the keys and values that were read last: their places among the words, and their ids. */
  private readonly indexes: number[] = [];
  private readonly ids: number[] = [];
  private readonly idsByIndex: (number | undefined)[] = [];

  constructor(
    private readonly integers: Reader,
    private readonly words: readonly unknown[],
    private readonly known: KnownAttributes | undefined,
    private readonly budget: MemoryBudget | undefined,
  ) {}

  read(): Attributes {
    const { integers, indexes, ids, idsByIndex, known, budget } = this;
    const length = 2 * integers.varint();
    if (length > 2 * MAX_ATTRIBUTES) throw new Error(`a point has over ${MAX_ATTRIBUTES} attributes`);
    for (let at = 0; at < length; at++) indexes[at] = integers.varint();
    if (!known) return this.build(length);

    for (let at = 0; at < length; at++) {
      idsByIndex[indexes[at]] ??= known.idOf(this.word(indexes[at]));
      ids[at] = idsByIndex[indexes[at]] as number;
    }
    const found = known.find(ids, length);
    const bytes = found?.bytes ?? this.bytesOf(length);
    budget?.spend(bytes);
    if (found) return found.attributes;
    const attributes = this.build(length);
    known.add({ ids: ids.slice(0, length), attributes, bytes });
    return attributes;
  }

  private bytesOf(length: number): number {
    let bytes = 0;
    for (let at = 0; at < length; at++) bytes += bytesOfWord(this.words[this.indexes[at]]);
    return bytes;
  }

  private build(length: number): Attributes {
    const { indexes } = this;
    const raw: Record<string, unknown> = {};
    for (let at = 0; at < length; at += 2)
      put(raw, String(this.word(indexes[at])), this.word(indexes[at + 1]));
    return cleanAttributes(raw);
  }

  private word(index: number): unknown {
    const word = this.words[index];
    if (word === undefined) throw new Error('an attribute is not among the words');
    if (typeof word === 'object' && word !== null && !isList(word))
      throw new Error('an attribute is no scalar, and no short list of them');
    return word;
  }
}

function isList(word: object): boolean {
  return (
    Array.isArray(word) &&
    word.length <= MAX_ATTRIBUTES &&
    word.every((item) => item === null || typeof item !== 'object')
  );
}
