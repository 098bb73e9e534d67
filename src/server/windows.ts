import type { PartialAggregate } from '../aggregate/aggregate';

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** How far before a window its writers are looked for: one that reports seldom may be silent within it. */
export const LOOK_BACK_MILLIS = 15 * MINUTE;

/** The lengths of the windows that are kept, by their labels, from fine to coarse. */
export const RESOLUTIONS = { '1m': MINUTE, '5m': 5 * MINUTE, '1h': HOUR } as const;
export type Label = keyof typeof RESOLUTIONS;
export const LABELS = Object.keys(RESOLUTIONS) as Label[];

/** The "resolution" of the one window that never ends, which holds the running totals for Prometheus. */
export const TOTAL = 0;
/** Every row has one of these. */
export const STORED_RESOLUTIONS = [TOTAL, ...Object.values(RESOLUTIONS)];

/** How long each resolution is kept, in milliseconds. */
export type Retention = Record<Label, number>;

/** The windows of one resolution that start from `from` up to, but not at, `to`. */
export interface Span {
  resolution: number;
  from: number;
  to: number;
}

export const floorTo = (time: number, length: number): number => Math.floor(time / length) * length;
export const ceilTo = (time: number, length: number): number => Math.ceil(time / length) * length;

/** The start of the window that an aggregate belongs to: the one in which it ends. */
export function windowOf({ end }: PartialAggregate, length: number): number {
  return ceilTo(end, length) - length;
}

/**
 * The start of the oldest window that is still kept. A range that ends where a finer window has expired is covered
 * from the start of its hour, and a step may begin up to an hour before the range, so that much more is kept.
 */
export function keptSince(label: Label, retention: Retention, now: number): number {
  return floorTo(now - retention[label], HOUR) - (label === '1h' ? 0 : HOUR);
}

/** The same for the coarsest windows that steps of this length can be made of. */
export function keptForSteps(step: number, retention: Retention, now: number): number {
  return keptSince(LABELS.findLast((label) => step % RESOLUTIONS[label] === 0) ?? '1m', retention, now);
}

/** For each resolution, the time before which its rows have expired. */
export function expiredBefore(retention: Retention, now: number): Map<number, number> {
  return new Map(LABELS.map((label) => [RESOLUTIONS[label], keptSince(label, retention, now)]));
}

/** The finest resolution that still reaches back to a time. */
export function finestAt(time: number, retention: Retention, now: number): number {
  return RESOLUTIONS[LABELS.find((label) => time >= now - retention[label]) ?? '1h'];
}

/** Covers a range with the fewest windows that each lie within one step. Its ends must be on windows. */
export function cover(from: number, to: number, step: number | undefined): Span[] {
  const usable = Object.values(RESOLUTIONS).filter((length) => step === undefined || step % length === 0);
  const fill = (start: number, end: number, level: number): Span[] => {
    if (start >= end) return [];
    const resolution = usable[level];
    const inner = { resolution, from: ceilTo(start, resolution), to: floorTo(end, resolution) };
    if (inner.from >= inner.to) return fill(start, end, level - 1);
    return [...fill(start, inner.from, level - 1), inner, ...fill(inner.to, end, level - 1)];
  };
  return fill(from, to, usable.length - 1);
}

const UNITS: Record<string, number> = { s: 1000, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY };

/** `90s`, `5m`, `1h`, `8d` or `2w` in milliseconds; NaN for other text, also for `1M`, which may mean a month. */
export function parseDuration(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([smhdwSHDW])$/.exec(text.trim()) ?? [];
  return Number(amount) * UNITS[unit.toLowerCase()];
}
