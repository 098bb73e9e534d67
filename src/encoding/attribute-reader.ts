import { type Attributes, cleanAttributes, put } from '../aggregate/attributes';
import type { Reader } from '../sketch/bytes';
import { bytesOfWord, type MemoryBudget } from './budget';

/** Of a point, and the elements of one. Far more than are kept, and few enough to be read without a pause. */
const MAX_ATTRIBUTES = 256;
/** How many sets of attributes are remembered in one batch. */
const MAX_KNOWN = 4096;

interface Known {
  /** Of each key and value among the words. */
  indexes: number[];
  attributes: Attributes;
  bytes: number;
}

/** Reads the attributes of a batch's points. Its metrics mostly have the same ones, and then share one object. */
export class AttributeReader {
  private readonly byHash = new Map<number, Known>();
  private readonly indexes: number[] = [];

  constructor(
    private readonly integers: Reader,
    private readonly words: readonly unknown[],
    private readonly budget: MemoryBudget | undefined,
  ) {}

  read(): Attributes {
    const { integers, indexes, budget } = this;
    const length = 2 * integers.varint();
    if (length > 2 * MAX_ATTRIBUTES) throw new Error(`a point has over ${MAX_ATTRIBUTES} attributes`);
    let hash = length;
    for (let at = 0; at < length; at++) {
      indexes[at] = integers.varint();
      hash = (Math.imul(hash, 1021) + indexes[at]) & 0x3fffffff;
    }
    // Only a request has a budget. What is stored is of one metric, so it has no set twice.
    if (!budget) return this.build(length);
    const known = this.byHash.get(hash);
    if (known?.indexes.length === length && known.indexes.every((index, at) => index === indexes[at])) {
      budget.spend(known.bytes);
      return known.attributes;
    }
    const own = indexes.slice(0, length);
    const bytes = own.reduce((sum, index) => sum + bytesOfWord(this.word(index)), 0);
    budget.spend(bytes);
    const attributes = this.build(length);
    if (this.byHash.size < MAX_KNOWN) this.byHash.set(hash, { indexes: own, attributes, bytes });
    return attributes;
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
