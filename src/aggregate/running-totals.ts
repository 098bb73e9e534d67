// Turns the running totals of one writer's series into what each added. OTel's metrics data model is the reference.
import type { Summed } from './buckets';
import { SWAMPING_TOTAL } from './merge';
import type { ExponentialPoint, HistogramValue, PointValue } from './points';

/** A first total that has run for longer would put old counts into this minute. */
const RECENT_MILLIS = 15 * 60_000;

/** Points that are closer in time than this may be parts of one export. */
export const SAME_EXPORT_MILLIS = 500;

/** A checked value and its window, in milliseconds by the sender's clock. */
export interface Reading {
  /** Undefined if the sender does not know when the total began. */
  start: number | undefined;
  end: number;
  value: PointValue;
}

type Total = Pick<Reading, 'end' | 'value'>;

/** What is remembered of a running total. */
export interface Followed {
  latest: Total;
  /** Where counting started, if not at zero. It is kept for a while, in case an earlier total is still on its way. */
  floor?: Total;
}

/**
 * `wasAbsent` tells that the writer was heard before without this series, so that all of it is new. Gives what to
 * remember, and what the reading adds, if anything. Readings in any order add up to the same.
 */
export function follow(
  before: Followed | undefined,
  reading: Reading,
  wasAbsent: boolean,
): { followed: Followed; increase?: Reading } {
  const { start, end, value } = reading;
  const total = { end, value };
  const isRecent = start !== undefined && end - start <= RECENT_MILLIS;
  if (!before) {
    if (isRecent || wasAbsent) return { followed: { latest: total }, increase: unlessEmpty(reading, true) };
    return { followed: { latest: total, floor: total } };
  }
  const { latest, floor } = before;
  const added = difference(value, latest.value);
  // Two totals within one tick of the clock are in the order of their sizes.
  if (end > latest.end || (end === latest.end && added !== undefined)) {
    const followed = { latest: total, floor: floor && end - floor.end <= RECENT_MILLIS ? floor : undefined };
    // A total that has gone down was reset, and counts whole.
    return { followed, increase: unlessEmpty({ start: latest.end, end, value: added ?? value }) };
  }
  if (!floor || end >= floor.end) return { followed: before };
  const missed = isRecent ? floor.value : difference(floor.value, value);
  if (missed === undefined) return { followed: before };
  return {
    followed: { latest, floor: isRecent ? undefined : total },
    increase: unlessEmpty({ start: isRecent ? start : end, end: floor.end, value: missed }),
  };
}

/** A counter's first zero is kept: it shows that the series exists. */
function unlessEmpty(reading: Reading, keepsZero = false): Reading | undefined {
  const { value } = reading;
  return (typeof value === 'number' ? value !== 0 || keepsZero : value.count > 0) ? reading : undefined;
}

/** Undefined if `total` does not contain `before`. */
function difference(total: PointValue, before: PointValue): PointValue | undefined {
  if (typeof total === 'number' || typeof before === 'number')
    return typeof total === 'number' && typeof before === 'number' && total >= before
      ? total - before
      : undefined;
  if (total.count < before.count) return undefined;
  if (before.count === 0) return total;
  const summed = summedSince(total, before);
  if ('scale' in total && 'scale' in before) return exponentialSince(total, before, summed);
  if (!('buckets' in total && 'buckets' in before)) return summed;
  const { boundaries } = total.buckets;
  if (String(boundaries) !== String(before.buckets.boundaries)) return undefined;
  const counts = total.buckets.counts.map((count, at) => count - before.buckets.counts[at]);
  return counts.some(isNegative) ? undefined : { ...summed, buckets: { boundaries, counts } };
}

const isNegative = (count: number): boolean => count < 0;

/** An extreme of the total is of this window if it is new. If not, it still bounds the window's values. */
function summedSince(total: HistogramValue, before: HistogramValue): Summed {
  const { min: low, max: high } = total;
  const sum = (total.sum ?? NaN) - (before.sum ?? NaN);
  const isSumLost = !Number.isFinite(sum) || isLostIn(total.sum ?? 0, sum);
  const min = low === high || (low ?? NaN) < (before.min ?? NaN) ? low : undefined;
  const max = low === high || (high ?? NaN) > (before.max ?? NaN) ? high : undefined;
  const isOpen = min === undefined || max === undefined;
  const bounds = isOpen && low !== undefined && high !== undefined ? { low, high } : undefined;
  return { count: total.count - before.count, sum: isSumLost ? undefined : sum, min, max, bounds };
}

/** After one absurd value, what the next ones add to a sum is mostly rounding. */
function isLostIn(total: number, increase: number): boolean {
  return Math.abs(total) >= SWAMPING_TOTAL * Math.max(1, Math.abs(increase));
}

/** The scale of a running total only ever drops. */
function exponentialSince(
  total: ExponentialPoint,
  before: ExponentialPoint,
  summed: Summed,
): ExponentialPoint | undefined {
  const shift = before.scale - total.scale;
  if (shift < 0) return undefined;
  let zeroCount = total.zeroCount - before.zeroCount;
  const [positive, negative] = (['positive', 'negative'] as const).map((sign) => {
    const { offset } = total[sign];
    const bucketCounts = [...total[sign].bucketCounts];
    before[sign].bucketCounts.forEach((count, at) => {
      const slot = Math.floor((before[sign].offset + at) / 2 ** shift) - offset;
      if (slot in bucketCounts && bucketCounts[slot] > 0) bucketCounts[slot] -= count;
      // A sender that widens its zero bucket has moved these there. Otherwise this shows a reset.
      else if (count > 0)
        zeroCount -= (total.zeroThreshold ?? 0) > (before.zeroThreshold ?? 0) ? count : Infinity;
    });
    return { offset, bucketCounts };
  });
  if (zeroCount < 0 || [positive, negative].some(({ bucketCounts }) => bucketCounts.some(isNegative)))
    return undefined;
  return { ...summed, scale: total.scale, zeroThreshold: total.zeroThreshold, zeroCount, positive, negative };
}
