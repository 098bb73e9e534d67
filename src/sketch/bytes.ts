import { isCount } from './limits';

const START_BYTES = 1 << 14;
/** For so few bytes, a view of them costs more than a loop. */
const MAX_COPIED_BY_HAND = 96;
const MAX_KEPT_BYTES = 1 << 20;

/** A growing buffer that is used again and again. Floats are big-endian, and varints LEB128. */
export class Writer {
  bytes: Uint8Array;
  at = 0;
  private view: DataView;

  /** It must start with room for the longest thing that is written at once, which is 32 bytes. */
  constructor(startBytes = START_BYTES) {
    this.bytes = new Uint8Array(startBytes);
    this.view = new DataView(this.bytes.buffer);
  }

  /** Empties it, and lets go of the room that one large message needed. */
  reset(): this {
    this.at = 0;
    if (this.bytes.length > MAX_KEPT_BYTES) this.resize(START_BYTES);
    return this;
  }

  /** What was written. It is valid until the next `reset`. */
  written(): Uint8Array {
    return this.bytes.subarray(0, this.at);
  }

  varint(value: number): void {
    if (this.at + 8 > this.bytes.length) this.resize(2 * this.bytes.length);
    let rest = value;
    for (; rest > 0x7f; rest = Math.floor(rest / 0x80)) this.bytes[this.at++] = (rest & 0x7f) | 0x80;
    this.bytes[this.at++] = rest;
  }

  float(value: number): void {
    if (this.at + 8 > this.bytes.length) this.resize(2 * this.bytes.length);
    this.view.setFloat64(this.at, value);
    this.at += 8;
  }

  /** Some of what another has written or read. */
  copy(other: Writer | Reader, from: number, to: number): void {
    if (this.at + to - from > this.bytes.length) this.resize(2 * (this.at + to - from));
    const source = other.bytes;
    const target = this.bytes;
    if (to - from > MAX_COPIED_BY_HAND) target.set(source.subarray(from, to), this.at);
    else for (let next = from, at = this.at; next < to; next++) target[at++] = source[next];
    this.at += to - from;
  }

  /** A few bytes, given as hexadecimal digits. */
  hex(digits: string): void {
    if (this.at + digits.length > this.bytes.length) this.resize(2 * this.bytes.length);
    this.at += Buffer.from(this.bytes.buffer).write(digits, this.at, 'hex');
  }

  /** A whole count is a varint of one more than itself; any other is a zero and a float. */
  count(count: number): void {
    const isWhole = Number.isInteger(count) && count < Number.MAX_SAFE_INTEGER;
    this.varint(isWhole ? count + 1 : 0);
    if (!isWhole) this.float(count);
  }

  private resize(length: number): void {
    const old = this.written();
    this.bytes = new Uint8Array(length);
    this.bytes.set(old);
    this.view = new DataView(this.bytes.buffer);
  }
}

/** Reads what a `Writer` wrote, and throws rather than read past the end. */
export class Reader {
  at = 0;
  private view: DataView | undefined;

  constructor(readonly bytes: Uint8Array) {}

  get isAtEnd(): boolean {
    return this.at === this.bytes.length;
  }

  varint(): number {
    const first = this.bytes[this.at];
    if (!(first < 0x80)) return this.longVarint();
    this.at++;
    return first;
  }

  float(): number {
    const { bytes } = this;
    if (this.at + 8 > bytes.length) throw new Error('a number is cut short');
    this.view ??= new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.at += 8;
    return this.view.getFloat64(this.at - 8);
  }

  hex(length: number): string {
    const { buffer, byteOffset } = this.bytes;
    if (this.at + length > this.bytes.length) throw new Error('an id is cut short');
    this.at += length;
    return Buffer.from(buffer, byteOffset + this.at - length, length).toString('hex');
  }

  count(): number {
    const count = this.uncheckedCount();
    if (!isCount(count)) throw new Error('a count is negative or not finite');
    return count;
  }

  uncheckedCount(): number {
    const whole = this.varint();
    return whole > 0 ? whole - 1 : this.float();
  }

  private longVarint(): number {
    let value = 0;
    for (let weight = 1; weight <= 2 ** 49 && this.at < this.bytes.length; weight *= 0x80) {
      const byte = this.bytes[this.at++];
      value += (byte & 0x7f) * weight;
      if (byte < 0x80) return value;
    }
    throw new Error('a number is cut short or too long');
  }
}
