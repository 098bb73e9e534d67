/** The longest metric name, attribute key or attribute value that is kept whole. */
export const MAX_TEXT = 1024;

/** A 53-bit hash, the same on every host and in every release. Not for secrets. */
export function hashText(text: string): number {
  let low = 0x811c9dc5 | 0;
  let high = 0x9e3779b9 | 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    low = Math.imul(low ^ code, 0x01000193);
    high = Math.imul(high ^ code, 0x5bd1e995);
    high ^= high >>> 15;
  }
  return (low >>> 11) * 2 ** 32 + (high >>> 0);
}

/** `text` cut to `limit` with a mark made from `original`, so that different originals stay apart. */
export function marked(text: string, original: string, limit: number): string {
  const mark = `_${hashText(original).toString(36).slice(-8)}`;
  return text.slice(0, limit - mark.length).toWellFormed() + mark;
}

/** Valid Unicode of at most `limit` characters. */
export function bounded(text: string, limit = MAX_TEXT): string {
  return text.length <= limit ? text.toWellFormed() : marked(text, text, limit);
}

/** Replaces what a protocol forbids with `_`. Text that loses non-Latin letters, or its end, is marked. */
export function restricted(text: string, forbidden: RegExp, limit: number): string {
  const safe = text.replace(forbidden, '_');
  if (safe.length > limit) return marked(safe, text, limit);
  if (safe === text) return safe || '_';
  const lostLetters = text.match(forbidden)?.some((lost) => /[\u0080-\uffff]/.test(lost));
  return lostLetters ? marked(safe, text, limit) : safe;
}

/** Unlike `decodeURIComponent`, it keeps a `%` that starts no escape, as people type it in a password. */
export function percentDecoded(text: string): string {
  return text.replace(/(%[0-9a-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
}

export function messageOf(error: unknown): string {
  try {
    return error instanceof Error ? error.message : String(error);
  } catch {
    return 'unknown error';
  }
}
