const CHUNK_BYTES = 1 << 16;
const SLICE_MILLIS = 2;

/**
 * A format's pieces as chunks for a socket. None takes much over 2 ms to make, so a caller that lets the event loop
 * turn between them holds nothing up. A chunk may be empty.
 */
export function* chunksOf(pieces: Iterable<string | Uint8Array>): Generator<Uint8Array> {
  let chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  let used = 0;
  let pauseAt = performance.now() + SLICE_MILLIS;
  for (const piece of pieces) {
    // A character takes at most three bytes.
    const mostBytes = typeof piece === 'string' ? 3 * piece.length : piece.length;
    const isFull = used + mostBytes > chunk.length;
    if (isFull || performance.now() >= pauseAt) {
      yield chunk.subarray(0, used);
      chunk = isFull ? Buffer.allocUnsafe(Math.max(CHUNK_BYTES, mostBytes)) : chunk.subarray(used);
      used = 0;
      pauseAt = performance.now() + SLICE_MILLIS;
    }
    if (typeof piece === 'string') {
      used += chunk.write(piece, used);
    } else {
      chunk.set(piece, used);
      used += piece.length;
    }
  }
  yield chunk.subarray(0, used);
}
