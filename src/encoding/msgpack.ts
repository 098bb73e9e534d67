import { decode, Encoder } from '@msgpack/msgpack';

/** How deep arrays and maps may nest in anything that is read. */
export const MAX_NESTING = 32;

let encoder: Encoder | undefined;

export function encodeMsgpack(value: unknown): Uint8Array {
  encoder ??= new Encoder();
  const bytes = encoder.encode(value);
  // The encoder keeps its buffer, so one large message must not pin it.
  if (bytes.length > 1 << 20) encoder = undefined;
  return bytes;
}

/** For bytes from outside. The library trusts declared lengths, so a few bytes could claim gigabytes. */
export function decodeMsgpack(bytes: Uint8Array): unknown {
  checkLengths(bytes);
  return decode(bytes);
}

// For the type bytes 0xc0 to 0xdf: the width of a length field, and the fixed bytes that follow it.
const LENGTH_BYTES = '00001241240000000000000001242424';
const FIXED_BYTES = [0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17, 0, 0, 0];

function checkLengths(bytes: Uint8Array): void {
  const outer: number[] = [];
  let at = 0;
  for (let left = 1; left > 0 || outer.length > 0; ) {
    if (left === 0) {
      left = outer.pop() ?? 0;
      continue;
    }
    if (at >= bytes.length) throw new Error('the MessagePack is cut short');
    left--;
    const type = bytes[at++];
    let children = 0;
    if (type < 0x80 || type >= 0xe0) continue;
    if (type < 0xa0) children = type < 0x90 ? (type & 15) * 2 : type & 15;
    else if (type < 0xc0) at += type & 31;
    else {
      let length = 0;
      for (let n = LENGTH_BYTES.charCodeAt(type - 0xc0) - 48; n > 0; n--)
        length = length * 256 + (bytes[at++] ?? 0);
      if (type >= 0xdc) children = type >= 0xde ? length * 2 : length;
      else at += length + FIXED_BYTES[type - 0xc0];
    }
    if (children === 0) continue;
    if (outer.push(left) > MAX_NESTING) throw new Error(`it nests deeper than ${MAX_NESTING} levels`);
    left = children;
  }
}
