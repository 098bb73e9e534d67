type Bins = [value: number, count: number][];

/** A value this many times beyond the usual ones, such as a timestamp recorded by mistake, is off the chart. */
const FARTHEST = 1e6;
/** So are the lowest of this share, which tell nothing about what is slow. */
const LOWEST_SHARE = 0.001;

function valueAtShare(bins: Bins, share: number): number {
  let left = share * bins.reduce((sum, [, count]) => sum + count, 0);
  for (const [value, count] of bins) {
    left -= count;
    if (left <= 0) return value;
  }
  return bins.at(-1)?.[0] ?? 0;
}

/** The values that an axis should span. Zeros among positive values are left out, so that it can be logarithmic. */
export function extentOf(bins: Bins): { low: number; high: number } {
  const positive = bins.filter(([value]) => value > 0);
  const isPositive = positive.length > 0 && valueAtShare(bins, LOWEST_SHARE) >= 0;
  const shown = isPositive ? positive : bins;
  const usual = Math.abs(valueAtShare(shown, 0.5)) || 1;
  const [least, most] = [isPositive ? usual / FARTHEST : -usual * FARTHEST, usual * FARTHEST];
  const near = shown.filter(([value]) => value >= least && value <= most);
  return { low: valueAtShare(near, LOWEST_SHARE), high: near.at(-1)?.[0] ?? 0 };
}
