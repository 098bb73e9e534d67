// What the two scrapes have in common. A metric that does not fit in memory is read once for each share of its series.
import { ceilTo, floorTo, MINUTE } from '../windows';
import { type Effort, OutOfRoom } from './effort';
import type { Range } from './range';

const MAX_SHARES = 256;
const RECENT_MILLIS = 5 * MINUTE;

/** The series whose hash leaves this remainder. */
export interface Share {
  divisor: number;
  remainder: number;
}

export const WHOLE: Share = { divisor: 1, remainder: 0 };

/** Gives what `collect` makes of each share, and halves a share for which it runs out of room. */
export async function* inShares<Item>(
  effort: Effort,
  collect: (share: Share) => Promise<Item[]>,
  share = WHOLE,
): AsyncGenerator<Item[]> {
  const before = { ...effort.held };
  const items = await collect(share).catch((error) => {
    if (!(error instanceof OutOfRoom) || share.divisor >= MAX_SHARES) throw error;
  });
  if (items) yield items;
  effort.held = before;
  if (items) {
    // Whoever took them may still refer to the list while the next share is collected.
    items.length = 0;
    return;
  }
  const { divisor, remainder } = share;
  yield* inShares(effort, collect, { divisor: 2 * divisor, remainder });
  yield* inShares(effort, collect, { divisor: 2 * divisor, remainder: remainder + divisor });
}

/** A scrape's quantiles and levels are those of the last five minutes. */
export function recentRange(): Range {
  const now = Date.now();
  return { from: floorTo(now - RECENT_MILLIS, MINUTE), to: ceilTo(now, MINUTE) };
}
