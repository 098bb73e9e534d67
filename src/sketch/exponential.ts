import { type Binned, makeRoom } from './bins';
import { isCount } from './limits';
import { isBinIndex, MAX_SCALE, MIN_SCALE } from './mapping';
import { settleStatistics } from './statistics';
import type { Store } from './store';

/** The value of an OTel exponential histogram point, as the SDK gives it to exporters. */
export interface ExponentialHistogram {
  scale: number;
  count: number;
  zeroCount: number;
  positive: { offset: number; bucketCounts: number[] };
  negative: { offset: number; bucketCounts: number[] };
  sum?: number;
  min?: number;
  max?: number;
}

export function writeExponential(sketch: Binned): Required<ExponentialHistogram> {
  const { scale, count, zeroCount, sum, min, max } = sketch;
  const [positive, negative] = [buckets(sketch.positive), buckets(sketch.negative)];
  return { scale, count, zeroCount, positive, negative, sum, min, max };
}

function buckets(store: Store): ExponentialHistogram['positive'] {
  const [low, high] = [store.lowest(), store.highest()];
  const bucketCounts: number[] = [];
  for (let index = low; index <= high; index++) bucketCounts.push(store.counts[index - store.offset]);
  return { offset: low <= high ? low : 0, bucketCounts };
}

export function readExponential<T extends Binned>(histogram: ExponentialHistogram, sketch: T): T {
  const { scale, zeroCount } = histogram;
  if (!(Number.isInteger(scale) && scale >= MIN_SCALE && scale <= MAX_SCALE)) {
    throw new RangeError(`The scale of an exponential histogram must be -10 to ${MAX_SCALE}, not ${scale}`);
  }
  for (const sign of ['positive', 'negative'] as const) {
    const { offset, bucketCounts } = histogram[sign];
    if (!(isCount(zeroCount) && bucketCounts.every(isCount))) {
      throw new RangeError('A count of the exponential histogram is negative or not finite');
    }
    const first = bucketCounts.findIndex((count) => count > 0);
    if (first < 0) continue;
    const last = bucketCounts.findLastIndex((count) => count > 0);
    if (!isBinIndex(offset + first, scale) || !isBinIndex(offset + last, scale)) {
      throw new RangeError('A bucket of the exponential histogram lies beyond every finite value');
    }
    makeRoom(sketch, sign, offset + first, offset + last, scale);
    const shift = scale - sketch.scale;
    for (let at = first; at <= last; at++) sketch[sign].add((offset + at) >> shift, bucketCounts[at]);
  }
  sketch.zeroCount = zeroCount;
  return settleStatistics(sketch, histogram);
}
