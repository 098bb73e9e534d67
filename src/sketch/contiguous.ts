// Some protocols list every bucket from the first to the last. Far values would make that list huge or its scale
// coarse, so they give up their place: those near zero count as zero, and the others join the last bucket kept.
import { addToBin, type Binned, SIGNS, shiftToFit } from './bins';
import { DenseStore } from './dense-store';
import { USUAL_OCTAVES } from './limits';
import { SparseStore } from './sparse-store';
import { type Bin, binsOf, totalOf } from './store';

/** Values with fewer empty octaves between them than this belong together, and are kept or folded as one. */
const GAP_OCTAVES = 8;
/** Most values are not far: up to half of them may be folded, or this many where there are few. */
const FEW_VALUES = 8;

interface Range {
  low: number;
  high: number;
}

interface Cluster extends Range {
  count: number;
}

export function isContiguous({ positive, negative }: Binned): boolean {
  return !(positive instanceof SparseStore || negative instanceof SparseStore);
}

/**
 * The same sketch if each sign spans at most `maxBins`, and otherwise a copy that does. The statistics stay exact.
 * A copy in which values were folded promises no accuracy, since that of their own ranks is gone.
 */
export function contiguous(sketch: Binned): Binned {
  if (isContiguous(sketch)) return sketch;
  const { scale, limitsSpan } = sketch;
  const copy = { ...sketch, limitsSpan: true, positive: new DenseStore(), negative: new DenseStore() };
  for (const sign of SIGNS) {
    const bins = binsOf(sketch[sign]);
    const { low, high } = rangeToKeep(bins, sketch);
    for (const [index, count] of bins) {
      if (index < low) copy.zeroCount += count;
      else addToBin(copy, sign, Math.min(index, high), scale, count);
      if (index < low || index > high) copy.sourceError = 1;
    }
  }
  return { ...copy, limitsSpan };
}

/** Whether `contiguous(grown)` leaves in its place each bin of `earlier`, which `grown` contains. */
export function keepsBinsOf(grown: Binned, earlier: Binned): boolean {
  return SIGNS.every((sign) => {
    const store = earlier[sign];
    if (!(grown[sign] instanceof SparseStore) || store.lowest() === Infinity) return true;
    const { low, high } = rangeToKeep(binsOf(grown[sign]), grown);
    const shift = earlier.scale - grown.scale;
    return store.lowest() >> shift >= low && store.highest() >> shift <= high;
  });
}

/** The largest cluster and those near it. If that is not most of the values, none is far, and all are kept. */
function rangeToKeep(bins: readonly Bin[], { scale, maxBins }: Binned): Range {
  if (bins.length === 0) return { low: 0, high: 0 };
  const clusters = clustersOf(bins, Math.max(1, GAP_OCTAVES * 2 ** scale));
  const largest = clusters.reduce((best, each) => (isMoreUsual(each, best) ? each : best));
  const distance = ({ low, high }: Range): number => Math.max(low - largest.high, largest.low - high);
  let kept = largest;
  for (const next of clusters.filter((each) => each !== largest).sort((a, b) => distance(a) - distance(b))) {
    const [low, high] = [Math.min(kept.low, next.low), Math.max(kept.high, next.high)];
    const isFree = shiftToFit(low, high, maxBins) === shiftToFit(kept.low, kept.high, maxBins);
    const isNear = high - low < USUAL_OCTAVES * 2 ** scale;
    if (isFree || isNear) kept = { low, high, count: kept.count + next.count };
  }
  const total = totalOf(bins);
  const isMost = total - kept.count <= Math.max(total / 2, FEW_VALUES);
  return isMost ? kept : { low: bins[0][0], high: bins[bins.length - 1][0] };
}

/** Of two with the same count, the one nearer to 1 is less likely a mistake. */
function isMoreUsual(cluster: Cluster, other: Cluster): boolean {
  if (cluster.count !== other.count) return cluster.count > other.count;
  return Math.abs(cluster.low) < Math.abs(other.low);
}

function clustersOf(bins: readonly Bin[], gap: number): Cluster[] {
  const clusters: Cluster[] = [];
  for (const [index, count] of bins) {
    const last = clusters.at(-1);
    if (last && index - last.high <= gap) {
      last.high = index;
      last.count += count;
    } else clusters.push({ low: index, high: index, count });
  }
  return clusters;
}
