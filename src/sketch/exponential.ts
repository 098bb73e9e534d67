import { addToBin, type Binned, makeRoom, SIGNS } from './bins';
import { contiguous } from './contiguous';
import { isCount } from './limits';
import { binIndex, isBinIndex, MAX_SCALE, MIN_SCALE } from './mapping';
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

export function writeExponential(given: Binned): Required<ExponentialHistogram> {
  const sketch = contiguous(given);
  const { scale, count, zeroCount, sum, min, max } = sketch;
  const [positive, negative] = [buckets(sketch.positive), buckets(sketch.negative)];
  return { scale, count, zeroCount, positive, negative, sum, min, max };
}

function buckets(store: Store): ExponentialHistogram['positive'] {
  const [low, high] = [store.lowest(), store.highest()];
  const bucketCounts: number[] = [];
  for (let index = low; index <= high; index++) bucketCounts.push(store.countAt(index));
  return { offset: low <= high ? low : 0, bucketCounts };
}

export function readExponential<T extends Binned>(histogram: ExponentialHistogram, sketch: T): T {
  const { scale, zeroCount } = histogram;
  if (!(Number.isInteger(scale) && scale >= MIN_SCALE && scale <= MAX_SCALE)) {
    throw new RangeError(`The scale of an exponential histogram must be -10 to ${MAX_SCALE}, not ${scale}`);
  }
  for (const sign of SIGNS) {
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
    for (let at = first; at <= last; at++)
      if (bucketCounts[at] > 0) addToBin(sketch, sign, offset + at, scale, bucketCounts[at]);
  }
  sketch.zeroCount = zeroCount;
  settleStatistics(sketch, histogram);
  if (
    isBeyond(sketch.max, sketch.positive, sketch.scale) ||
    isBeyond(-sketch.min, sketch.negative, sketch.scale)
  )
    sketch.sourceError = 1;
  return sketch;
}

/** An extreme past the last bucket shows that far values were folded into it. Rounding explains one bucket. */
function isBeyond(extreme: number, store: Store, scale: number): boolean {
  return extreme > 0 && binIndex(extreme, scale) > store.highest() + 1;
}
