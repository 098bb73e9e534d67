// A shard's *seal* is one number: the time up to which its windows are final, plus its *epoch*.
//
//     1797801900000 + 2          the epoch counts how often the clock was found to have gone back
//     └ whole minutes
//
// A row's `due` has the same form. When the clock goes back, windows that were sealed must take data again. They
// do so in a new epoch, and so in new rows: what has been forwarded still never changes.
import { floorTo, MINUTE, RESOLUTIONS } from '../windows';

/** A window closes this long after its end, which lets in the flushes that were on their way. */
export const GRACE_MILLIS = 15_000;

export const epochOf = (stamp: number): number => stamp % MINUTE;
export const timeOf = (stamp: number): number => floorTo(stamp, MINUTE);

/** The time up to which minutes have closed. */
export const closedAt = (now: number): number => floorTo(now - GRACE_MILLIS, MINUTE);

/** The seal that is due now. Servers whose clocks differ by less than 5 minutes leave each other's alone. */
export function nextSeal(seals: readonly number[], now: number): number {
  const epoch = Math.max(...seals.map(epochOf));
  const furthest = Math.max(...seals.filter((seal) => epochOf(seal) === epoch).map(timeOf));
  const hasGoneBack = furthest > now + RESOLUTIONS['5m'] && epoch < MINUTE - 1;
  return closedAt(now) + (hasGoneBack ? epoch + 1 : epoch);
}

export function isAfter(seal: number, other: number): boolean {
  return epochOf(seal) === epochOf(other) ? seal > other : epochOf(seal) > epochOf(other);
}

/** The window with which a row is forwarded: its own, or the first open one if its data is late. */
export function dueOf(start: number, resolution: number, seal: number): number {
  return Math.max(start, floorTo(seal, resolution)) + epochOf(seal);
}
