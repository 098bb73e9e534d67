export const MIN_BINS = 16;
export const MAX_BINS = 1 << 18;

export function isMaxBins(value: number): boolean {
  return Number.isInteger(value) && value >= MIN_BINS && value <= MAX_BINS;
}

export function isCount(value: unknown): value is number {
  return Number.isFinite(value) && (value as number) >= 0;
}
