// JSON from outside. `JSON.parse` on a whole body would take as long, and as much memory, as the sender likes. So
// it is given a window at a time, once a scan has counted what is in there.
import { put } from '../aggregate/attributes';
import type { Steps } from '../util/steps';
import { BYTES, checkElements, checkKeys, type MemoryBudget } from './budget';
import { checkDepth } from './expect';

const WINDOW = 1 << 17;
/** An element of an array can be as short as `0,`. */
const BYTES_A_CHARACTER = BYTES.element / 2;

const STRUCTURE = /["[\]{}]/g;
const STRUCTURE_OR_COMMA = /["[\]{},]/g;
const END_OF_SCALAR = /[,\]}]|$/g;
const NOT_SPACE = /[^ \t\r\n]|$/g;

/** UTF-8, or UTF-16 with a byte-order mark, as Windows tools write it. */
export function* parseJson(bytes: Uint8Array, budget: MemoryBudget): Steps<unknown> {
  const encoding = { 65534: 'utf-16le', 65279: 'utf-16be' }[bytes[0] * 256 + bytes[1]] ?? 'utf-8';
  budget.spend(bytes.length * BYTES_A_CHARACTER);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`the body is not valid ${encoding.toUpperCase()}`);
  }
  if (text.length > WINDOW) return yield* new LargeJson(text, budget).whole();
  budget.spend(scan(text, 0).bytes);
  return JSON.parse(text);
}

class LargeJson {
  private at = 0;

  constructor(
    private readonly text: string,
    private readonly budget: MemoryBudget,
  ) {}

  *whole(): Steps<unknown> {
    const value = yield* this.value(0);
    if (this.peek() !== undefined) throw this.unexpected();
    return value;
  }

  private *value(depth: number): Steps<unknown> {
    yield;
    const opening = this.peek();
    if (opening !== '[' && opening !== '{') return this.scalar();
    checkDepth(depth + 1);
    this.at++;
    return yield* opening === '[' ? this.array(depth + 1) : this.object(depth + 1);
  }

  /** Its parts are joined at the end. An array that grows is copied again and again. */
  private *array(depth: number): Steps<unknown[]> {
    if (this.skip(']')) return [];
    const parts: unknown[][] = [];
    let elements = 0;
    do {
      const members = this.smallMembers(depth);
      parts.push(members ? JSON.parse(`[${members}]`) : [yield* this.value(depth)]);
      elements += parts[parts.length - 1].length;
      checkElements(elements);
      yield;
    } while (this.skip(','));
    if (!this.skip(']')) throw this.unexpected();
    return ([] as unknown[]).concat(...parts);
  }

  private *object(depth: number): Steps<Record<string, unknown>> {
    const object: Record<string, unknown> = {};
    if (this.skip('}')) return object;
    let keys = 0;
    do {
      const members = this.smallMembers(depth);
      const entries: [string, unknown][] = members
        ? Object.entries(JSON.parse(`{${members}}`))
        : [[this.key(), yield* this.value(depth)]];
      keys += entries.length;
      checkKeys(keys);
      this.budget.spend(entries.length * BYTES.key);
      for (const [key, value] of entries) put(object, key, value);
      yield;
    } while (this.skip(','));
    if (!this.skip('}')) throw this.unexpected();
    return object;
  }

  /** The text of as many members as end within the window. It is empty if the next one is larger. */
  private smallMembers(depth: number): string {
    this.peek();
    const window = this.text.slice(this.at, this.at + WINDOW);
    const { end, bytesToEnd } = scan(window, depth);
    this.budget.spend(bytesToEnd);
    this.at += end;
    return window.slice(0, end);
  }

  private key(): string {
    if (this.peek() !== '"') throw this.unexpected();
    const key = this.scalar() as string;
    if (!this.skip(':')) throw this.unexpected();
    return key;
  }

  private scalar(): unknown {
    const from = this.at;
    this.at = this.text[from] === '"' ? endOfString(this.text, from + 1) : this.find(END_OF_SCALAR);
    return JSON.parse(this.text.slice(from, this.at));
  }

  /** The next character that is no space. */
  private peek(): string | undefined {
    this.at = this.find(NOT_SPACE);
    return this.text[this.at];
  }

  private skip(mark: string): boolean {
    if (this.peek() !== mark) return false;
    this.at++;
    return true;
  }

  private find(pattern: RegExp): number {
    pattern.lastIndex = this.at;
    return pattern.exec(this.text)?.index ?? this.text.length;
  }

  private unexpected(): Error {
    return new Error(`the JSON is not valid at position ${this.at}`);
  }
}

interface Scanned {
  /** Where the last whole member ends, if the text starts at a member of an array or an object. */
  end: number;
  /** The memory for the containers and strings up to there, and for all that were seen. */
  bytesToEnd: number;
  bytes: number;
}

function scan(text: string, outerDepth: number): Scanned {
  const found = { end: 0, bytesToEnd: 0, bytes: 0 };
  for (let at = 0, depth = 0; depth >= 0; ) {
    const marks = depth === 0 ? STRUCTURE_OR_COMMA : STRUCTURE;
    marks.lastIndex = at;
    if (!marks.test(text)) break;
    at = marks.lastIndex;
    const mark = text[at - 1];
    if (mark === '"') {
      at = endOfString(text, at);
      found.bytes += BYTES.text;
    } else if (mark === '[' || mark === '{') {
      checkDepth(outerDepth + ++depth);
      found.bytes += BYTES.container;
    } else if (mark === ',' || --depth < 0) {
      found.end = at - 1;
      found.bytesToEnd = found.bytes;
    }
  }
  return found;
}

function endOfString(text: string, from: number): number {
  for (let quote = text.indexOf('"', from); quote >= 0; quote = text.indexOf('"', quote + 1)) {
    let escapes = 0;
    while (text[quote - 1 - escapes] === '\\') escapes++;
    if (escapes % 2 === 0) return quote + 1;
  }
  return text.length;
}
