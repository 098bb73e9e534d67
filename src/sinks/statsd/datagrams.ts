/** Fits one Ethernet frame, also through a tunnel. */
export const MAX_DATAGRAM_BYTES = 1432;

/** Joins texts with a separator into as few as fit the limit. */
export function pack(texts: Iterable<string>, separator: string, maxBytes: number): string[] {
  const packed: string[] = [];
  let room = -1;
  for (const text of texts) {
    const bytes = Buffer.byteLength(text);
    const fits = bytes + 1 <= room;
    if (fits) packed[packed.length - 1] += separator + text;
    else packed.push(text);
    room = fits ? room - bytes - 1 : maxBytes - bytes;
  }
  return packed;
}
