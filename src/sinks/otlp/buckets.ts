import type { ExponentialHistogram } from '../../sketch/exponential';

type Histogram = Required<ExponentialHistogram>;
type Buckets = Histogram['positive'];

/** OTLP's lowest scale. */
const MIN_SCALE = -10;

/** Joins neighbouring buckets until both signs together have at most `maxBuckets`. */
export function withinBuckets(histogram: Histogram, maxBuckets: number): Histogram {
  let { scale, positive, negative } = histogram;
  while (positive.bucketCounts.length + negative.bucketCounts.length > maxBuckets && scale > MIN_SCALE) {
    scale--;
    positive = halved(positive);
    negative = halved(negative);
  }
  return { ...histogram, scale, positive, negative };
}

function halved({ offset, bucketCounts }: Buckets): Buckets {
  const joined: number[] = [];
  for (const [at, count] of bucketCounts.entries()) {
    const slot = ((offset + at) >> 1) - (offset >> 1);
    joined[slot] = (joined[slot] ?? 0) + count;
  }
  return { offset: offset >> 1, bucketCounts: joined };
}
