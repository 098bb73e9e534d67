/** Why points were dropped. */
export interface Dropped {
  /** Values that were not finite, and points that made no sense. */
  invalid: number;
  /** The backend refused them as malformed or too large. */
  refused: number;
  /** They were undelivered at shutdown, and not in a spool. */
  shutdown: number;
}

/** What became of one sink's points since the start. A point is one series in one window. */
export interface SinkStats {
  /** Acknowledged by the backend. */
  delivered: number;
  /** Waiting, or on their way. */
  pending: number;
  /** Merged into a longer window of their series while they waited. Nothing of them is lost. */
  merged: number;
  /** Folded into an overflow series while they waited. Their attributes are lost, their values are not. */
  overflowed: number;
  /** Sent once, with no telling whether they arrived, to a backend that would count a resend twice. */
  uncertain: number;
  dropped: Dropped;
  /** The latest failure, with its time in milliseconds since the epoch. */
  lastError?: { message: string; time: number };
}

export function emptyStats(): SinkStats {
  const dropped = { invalid: 0, refused: 0, shutdown: 0 };
  return { delivered: 0, pending: 0, merged: 0, overflowed: 0, uncertain: 0, dropped };
}
