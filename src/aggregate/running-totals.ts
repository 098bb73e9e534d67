// Turns the running totals of one writer's series into what each added. OTel's metrics data model is the reference.
import type { Summed } from './buckets';
import { SWAMPING_TOTAL } from './merge';
import type { ExponentialPoint, HistogramValue, PointValue } from './points';

/** A first total that has run for longer would put old counts into this minute. */
const RECENT_MILLIS = 15 * 60_000;

/** A total that falls by less than this part of itself has only been rounded differently. */
const ROUNDING = 1e-9;
/** A total from before a fall is forgotten if this many readings come and none goes on from it. */
const PATIENCE = 3;
/** The most totals that are followed beside the newest, for one series and one start. */
const MAX_TWINS = 63;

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

/** One total, which only grows. */
interface Run {
  latest: Total;
  /** Where counting started, if not at zero. It is kept for a while, in case an earlier total is still on its way. */
  floor?: Total;
}

/**
 * What is remembered of a running total. One that falls was reset, or is another writer's with the same start.
 * Both count whole, and only what comes next tells which it was: the total from before goes on, or it does not.
 */
export interface Followed extends Run {
  /** The totals from before each fall. */
  others?: Run[];
  /** How many more readings those are kept for. It is missing once one of them has gone on. */
  patience?: number;
}

/** What is known of a reading's writer. */
export interface Origin {
  /** It was heard before without this series, so all of that is new. */
  wasAbsent: boolean;
  /** Another writer may have this series with the same start. */
  mayHaveTwin?: boolean;
}

interface Step<Remembered> {
  followed: Remembered;
  increase?: Reading;
}

/** Gives what to remember, and what the reading adds, if anything. Readings in any order add up to the same. */
export function follow(before: Followed | undefined, reading: Reading, origin: Origin): Step<Followed> {
  const { end, value } = reading;
  const latest = { end, value };
  if (!before) {
    if (isRecent(reading) || origin.wasAbsent)
      return { followed: { latest }, increase: unlessEmpty(reading, true) };
    return { followed: { latest, floor: latest } };
  }
  const { others = [], patience } = before;
  const newest = { latest: before.latest, floor: before.floor };
  const mayBeOfOthers = origin.mayHaveTwin || end < newest.latest.end;
  const nearest = nearestStep(mayBeOfOthers ? [newest, ...others] : [newest], reading);
  if (!nearest) {
    const hasTwins = others.length > 0 && patience === undefined;
    const kept = [newest, ...others].sort((a, b) => b.latest.end - a.latest.end).slice(0, MAX_TWINS);
    return {
      followed: { latest, others: kept, patience: hasTwins ? undefined : PATIENCE },
      increase: unlessEmpty({ start: newest.latest.end, end, value }),
    };
  }
  const { run, followed, increase } = nearest;
  if (run !== newest) {
    const all = others.map((other) => (other === run ? followed : other));
    return {
      followed: { ...newest, others: all, patience: origin.mayHaveTwin ? undefined : patience },
      increase,
    };
  }
  if (others.length === 0 || patience === 1) return { followed, increase };
  return { followed: { ...followed, others, patience: patience && patience - 1 }, increase };
}

/** How far a reading is from the nearest total that it can go on from. Infinity if there is none. */
export function distanceFrom(followed: Followed | undefined, reading: Reading): number {
  const nearest = followed && nearestStep([followed, ...(followed.others ?? [])], reading);
  return nearest ? distanceBetween(nearest.run, reading) : Infinity;
}

/** Whether a counter that stood at `before` has begun anew. Adding floats in another order may lower their sum. */
export function hasFallen(total: number, before: number): boolean {
  return before - total > ROUNDING * Math.abs(before);
}

const isRecent = ({ start, end }: Reading): boolean => start !== undefined && end - start <= RECENT_MILLIS;
const sizeOf = (value: PointValue): number => (typeof value === 'number' ? value : value.count);

const distanceBetween = ({ latest }: Run, { value }: Reading): number =>
  Math.abs(sizeOf(latest.value) - sizeOf(value));

/** Of the runs that a reading can belong to, the nearest in size. So no more runs are made than there are writers. */
function nearestStep(runs: Run[], reading: Reading): (Step<Run> & { run: Run }) | undefined {
  for (const run of runs.sort((a, b) => distanceBetween(a, reading) - distanceBetween(b, reading))) {
    const step = stepOf(run, reading);
    if (step) return { run, followed: step.followed, increase: step.increase };
  }
  return undefined;
}

/** Undefined if the reading is later than the run and yet lower. */
function stepOf(run: Run, reading: Reading): Step<Run> | undefined {
  const { latest, floor } = run;
  const { end, value } = reading;
  const added = difference(value, latest.value);
  if (added === undefined) return end > latest.end ? undefined : overtaken(run, reading);
  const increase = unlessEmpty({ start: Math.min(latest.end, end), end, value: added });
  // A total that has grown is the later one, whatever its clock says.
  if (end < latest.end && !increase) return overtaken(run, reading);
  const keepsFloor = floor && end >= floor.end && end - floor.end <= RECENT_MILLIS;
  const highest = added === 0 ? latest.value : value;
  return { followed: { latest: { end, value: highest }, floor: keepsFloor ? floor : undefined }, increase };
}

/** An earlier total adds only what lies before the point where counting started. */
function overtaken(run: Run, reading: Reading): Step<Run> {
  const { latest, floor } = run;
  const { start, end, value } = reading;
  if (!floor || end >= floor.end) return { followed: run };
  const isWhole = isRecent(reading);
  const missed = isWhole ? floor.value : difference(floor.value, value);
  if (missed === undefined) return { followed: run };
  return {
    followed: { latest, floor: isWhole ? undefined : { end, value } },
    increase: unlessEmpty({ start: isWhole ? start : end, end: floor.end, value: missed }),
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
    return typeof total === 'number' && typeof before === 'number' && !hasFallen(total, before)
      ? Math.max(0, total - before)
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
