export const MIN_BINS = 16;
export const MAX_BINS = 1 << 18;

export const DEFAULT_ACCURACY = 0.01;
/** That of the default accuracy. */
export const DEFAULT_SCALE = 6;
/** From 1 ns to 1 day. */
export const USUAL_OCTAVES = 48;
export const DEFAULT_BINS = defaultMaxBins(DEFAULT_SCALE);

/** Just short of the largest number, so that the counts of a sketch add up to a finite one in any order. */
export const MAX_COUNT = 1.79e308;

export function defaultMaxBins(scale: number): number {
  return Math.min(USUAL_OCTAVES << Math.max(scale, 2), MAX_BINS);
}

export function isMaxBins(value: number): boolean {
  return Number.isInteger(value) && value >= MIN_BINS && value <= MAX_BINS;
}

export function isCount(value: unknown): value is number {
  return Number.isFinite(value) && (value as number) >= 0;
}
