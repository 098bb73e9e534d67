import { accuracyOf, addToBin, mergeStore, valueAtRank, valuesOf } from './bins';
import { type DDSketch, readDDSketch, writeDDSketch } from './datadog';
import { decodeSketch, encodeSketch } from './encoding';
import { type ExponentialHistogram, readExponential, writeExponential } from './exponential';
import { isMaxBins, MAX_BINS, MIN_BINS } from './limits';
import { binIndex, MAX_SCALE, scaleFor } from './mapping';
import { Store } from './store';

/** How accurate a sketch is, and how large it may grow. */
export interface SketchOptions {
  /** The largest relative error of a quantile. The default, 0.01, gives 0.54%. */
  relativeAccuracy?: number;
  /** Bins for each sign, 16 to 262,144. The default holds 1 ns to 1 day: 3,072 at the default accuracy. */
  maxBins?: number;
}

const DEFAULT_SCALE = scaleFor(0.01);
const DEFAULT_OCTAVES = 48;

/**
 * A DDSketch: a mergeable summary of a distribution, whose quantiles are within `relativeAccuracy` of
 * the true ones. Values that span more than `maxBins` halve its resolution, and it then reports that.
 */
export class Sketch {
  /** The total weight of the values. */
  count = 0;
  /** The exact sum of the values. */
  sum = 0;
  /** The exact smallest value; Infinity while empty. */
  min = Infinity;
  /** The exact largest value; -Infinity while empty. */
  max = -Infinity;
  /** How many calls to `add` were ignored, because the value was not finite or the count not valid. */
  rejected = 0;

  /** @internal */ scale = DEFAULT_SCALE;
  /** @internal */ maxBins = 0;
  /** @internal */ zeroCount = 0;
  /** @internal The error that values had before they came here, as from explicit buckets. */
  sourceError = 0;
  /** @internal */ positive = new Store();
  /** @internal */ negative = new Store();

  constructor({ relativeAccuracy, maxBins }: SketchOptions = {}) {
    if (relativeAccuracy !== undefined) {
      if (!(typeof relativeAccuracy === 'number' && relativeAccuracy >= 1e-6 && relativeAccuracy < 1)) {
        throw new RangeError(
          `relativeAccuracy must be at least 0.000001 and below 1, not ${relativeAccuracy}`,
        );
      }
      this.scale = scaleFor(relativeAccuracy);
    }
    if (maxBins !== undefined && !isMaxBins(maxBins)) {
      throw new RangeError(`maxBins must be a whole number from ${MIN_BINS} to ${MAX_BINS}, not ${maxBins}`);
    }
    this.maxBins = maxBins ?? Math.min(DEFAULT_OCTAVES << Math.max(this.scale, 2), MAX_BINS);
  }

  /** The relative error that quantiles stay within now. 1 means that nothing is promised. */
  get relativeAccuracy(): number {
    return accuracyOf(this);
  }

  /** Adds a value, `count` times. The count may be a fraction. Never throws: see `rejected`. */
  add(value: number, count = 1): void {
    if (!(Number.isFinite(value) && Number.isFinite(count) && count > 0)) {
      if (count !== 0) this.rejected++;
      return;
    }
    if (value > 0) {
      const index = binIndex(value, this.scale);
      if (!this.positive.add(index, count)) addToBin(this, 'positive', index, this.scale, count);
    } else if (value < 0) {
      addToBin(this, 'negative', binIndex(-value, this.scale), this.scale, count);
    } else {
      this.zeroCount += count;
    }
    this.count += count;
    this.sum += value * count;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }

  /** Adds all of another sketch, which is left as it is. The result has the coarser accuracy of the two. */
  merge(other: Sketch): void {
    this.rejected += other.rejected;
    if (other.count === 0) return;
    mergeStore(this, 'positive', other.positive, other.scale);
    mergeStore(this, 'negative', other.negative, other.scale);
    this.zeroCount += other.zeroCount;
    this.count += other.count;
    this.sum += other.sum;
    this.min = Math.min(this.min, other.min);
    this.max = Math.max(this.max, other.max);
    this.sourceError = Math.max(this.sourceError, other.sourceError);
  }

  /** The value at rank floor(q·(count − 1)). NaN if the sketch is empty or q is outside 0 to 1. */
  quantile(q: number): number {
    if (!(q >= 0 && q <= 1) || this.count === 0) return NaN;
    if (q === 0) return this.min;
    if (q === 1) return this.max;
    return this.valueAtRank(Math.max(0, Math.floor(q * (this.count - 1))));
  }

  /** The bins in use, ascending, each as the value that stands for it and its count. */
  bins(): [value: number, count: number][] {
    return valuesOf(this);
  }

  /** A compact, versioned and checksummed encoding, which every later release reads. */
  toBytes(): Uint8Array {
    return encodeSketch(this);
  }

  /** Reads what `toBytes` wrote. Throws an error that names the damage, if there is any. */
  static fromBytes(bytes: Uint8Array): Sketch {
    return decodeSketch(bytes, new Sketch());
  }

  /** The same bins as an OTel exponential histogram. */
  toExponentialHistogram(): Required<ExponentialHistogram> {
    return writeExponential(this);
  }

  /**
   * The same bins as a sketch, at the histogram's scale unless `options` ask for a coarser one. A missing
   * sum, min or max is estimated from the bins.
   */
  static fromExponentialHistogram(histogram: ExponentialHistogram, options: SketchOptions = {}): Sketch {
    return readExponential(histogram, Sketch.forConversion(options, histogram.scale));
  }

  /** The same bins as a `DDSketch` of `@datadog/sketches-js`. */
  toDDSketch(): DDSketch {
    return writeDDSketch(this);
  }

  /**
   * Converts a sketch of `@datadog/sketches-js`. This is exact where its bins are ours, as after
   * `toDDSketch`. Otherwise the two errors add up, and `relativeAccuracy` says so.
   */
  static fromDDSketch(source: DDSketch): Sketch {
    return readDDSketch(source, Sketch.forConversion({}, MAX_SCALE));
  }

  /** @internal */
  valueAtRank(rank: number): number {
    return valueAtRank(this, rank);
  }

  /** @internal */
  clone(): Sketch {
    const copy = Object.assign(new Sketch(), this);
    copy.positive = this.positive.copy();
    copy.negative = this.negative.copy();
    return copy;
  }

  /** @internal The same values in another unit. They land in other bins, which costs accuracy. */
  times(factor: number): Sketch {
    const scaled = Object.assign(new Sketch(), { scale: this.scale, maxBins: this.maxBins });
    for (const [value, count] of this.bins()) scaled.add(value * factor, count);
    const [sum, min, max] = [this.sum * factor, this.min * factor, this.max * factor];
    return Object.assign(scaled, { sum, min, max, sourceError: this.relativeAccuracy });
  }

  /** @internal The memory that the bins take. */
  get binBytes(): number {
    return this.positive.counts.byteLength + this.negative.counts.byteLength;
  }

  /** An empty sketch with room for a source of this scale, unless the options say otherwise. */
  private static forConversion(options: SketchOptions, scale: number): Sketch {
    if (options.relativeAccuracy !== undefined) return new Sketch(options);
    const sketch = new Sketch({ maxBins: options.maxBins ?? MAX_BINS });
    sketch.scale = scale;
    return sketch;
  }
}
