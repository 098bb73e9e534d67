// A sketch as a native histogram. Its `schema` is our scale, and its bucket i is our bin i - 1.
import { SIGNS } from '../../sketch/bins';
import { defaultMaxBins } from '../../sketch/limits';
import { Sketch } from '../../sketch/sketch';
import { type Bin, totalOf } from '../../sketch/store';

const MIN_SCHEMA = -4;
const MAX_SCHEMA = 8;

/** That of Prometheus's own clients. It is a bucket's edge in every schema, and marks an empty histogram as native. */
const ZERO_EXPONENT = -128;
export const ZERO_THRESHOLD = 2 ** ZERO_EXPONENT;

/**
 * The buckets in use of one sign. A span is a run of neighbours, and its offset is the gap before it:
 *
 *     bucket   3  4  5  6  7  8       spans   { offset: 3, length: 2 }, { offset: 3, length: 1 }
 *     count    2  5  .  .  .  1       counts  2, 5, 1
 */
export interface Buckets {
  spans: { offset: number; length: number }[];
  counts: number[];
}

export interface NativeHistogram {
  schema: number;
  /** The sum of all buckets, as Prometheus demands. */
  count: number;
  zeroCount: number;
  positive: Buckets;
  negative: Buckets;
  /** Whether the counts fit the integer fields. Otherwise they need the float ones. */
  isWhole: boolean;
}

/** At the highest resolution that needs at most `maxBuckets`. As a total grows, that only ever drops. */
export function nativeOf(given: Sketch, maxBuckets = Infinity): NativeHistogram {
  const sketch = withinSchemas(given);
  for (let schema = Math.min(sketch.scale, MAX_SCHEMA); ; schema--) {
    const firstBin = ZERO_EXPONENT * 2 ** schema;
    const all = SIGNS.map((sign) => sketch.binsAt(sign, schema));
    const [positive, negative] = all.map((bins) => bins.filter(([index]) => index >= firstBin));
    if (positive.length + negative.length > maxBuckets && schema > MIN_SCHEMA) continue;
    const tiny = all.flatMap((bins) => bins.filter(([index]) => index < firstBin));
    const zeroCount = sketch.zeroCount + totalOf(tiny);
    const count = zeroCount + totalOf(positive) + totalOf(negative);
    const isWhole =
      Number.isSafeInteger(count) && Number.isInteger(zeroCount) && areWhole(positive) && areWhole(negative);
    return {
      schema,
      count,
      zeroCount,
      positive: bucketsOf(positive),
      negative: bucketsOf(negative),
      isWhole,
    };
  }
}

/** Whole counts travel each as its difference from the one before. */
export function differences(counts: readonly number[]): number[] {
  return counts.map((count, at) => (at === 0 ? count : count - counts[at - 1]));
}

/** An empty sketch for the total of those like this one. It never grows coarser than Prometheus allows. */
export function emptyLike(sketch: Sketch): Sketch {
  const empty = new Sketch();
  empty.scale = Math.min(Math.max(sketch.scale, MIN_SCHEMA), MAX_SCHEMA);
  empty.maxBins = Math.max(empty.maxBins, defaultMaxBins(empty.scale));
  return empty;
}

/** A bin that is wider than any bucket is counted in the bucket of the value that stands for it. */
export function withinSchemas(sketch: Sketch): Sketch {
  if (sketch.scale >= MIN_SCHEMA) return sketch;
  const finer = emptyLike(sketch);
  for (const [value, count] of sketch.bins()) finer.add(value, count);
  return finer;
}

function areWhole(bins: readonly Bin[]): boolean {
  return bins.every(([, count]) => Number.isInteger(count));
}

function bucketsOf(bins: readonly Bin[]): Buckets {
  const spans: Buckets['spans'] = [];
  let next = 0;
  for (const [index] of bins) {
    const bucket = index + 1;
    if (spans.length > 0 && bucket === next) spans[spans.length - 1].length++;
    else spans.push({ offset: bucket - next, length: 1 });
    next = bucket + 1;
  }
  return { spans, counts: bins.map(([, count]) => count) };
}
