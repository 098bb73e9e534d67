import { addToBin, addValue, mergeStore, type Sign } from './bins';
import { type DDSketch, readDDSketch, writeDDSketch } from './datadog';
import { DenseStore } from './dense-store';
import { decodeSketch, encodeSketch } from './encoding';
import { type ExponentialHistogram, readExponential, writeExponential } from './exponential';
import { DEFAULT_SCALE, defaultMaxBins, isMaxBins, MAX_BINS, MAX_COUNT, MIN_BINS } from './limits';
import { binIndex, MAX_SCALE, scaleFor } from './mapping';
import { accuracyOf, countBelow, valueAtRank, valuesOf } from './ranks';
import { type Bin, binsOf, type Store } from './store';

/** How accurate a sketch is, and how large it may grow. */
export interface SketchOptions {
  /** The largest relative error of a quantile. The default, 0.01, gives 0.54%. */
  relativeAccuracy?: number;
  /**
   * The most bins from the lowest to the highest of each sign, 16 to 262,144. Without it only the bins in use
   * count, however far apart they lie, and there may be 3,072 of them at the default accuracy.
   */
  maxBins?: number;
}

/**
 * A DDSketch: a mergeable summary of a distribution, whose quantiles are within `relativeAccuracy` of
 * the true ones. A far value, such as 1e-300, costs only its own bin. If the values need more bins than it may
 * have (see `maxBins`), it halves its resolution, and then reports that.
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
  /** How many calls to `add` were ignored, because the value was not finite or the count not valid or too large. */
  rejected = 0;

  /** @internal */ scale = DEFAULT_SCALE;
  /** @internal */ maxBins = 0;
  /** @internal Whether the empty bins between those in use count towards `maxBins`. */
  limitsSpan = false;
  /** @internal */ zeroCount = 0;
  /** @internal The error that values had before they came here, as from explicit buckets. */
  sourceError = 0;
  /** @internal */ positive: Store = DenseStore.EMPTY;
  /** @internal */ negative: Store = DenseStore.EMPTY;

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
    this.maxBins = maxBins ?? defaultMaxBins(this.scale);
    this.limitsSpan = maxBins !== undefined;
  }

  /** The relative error that quantiles stay within now. 1 means that nothing is promised. */
  get relativeAccuracy(): number {
    return accuracyOf(this);
  }

  /** Adds a value, `count` times. The count may be a fraction. Never throws: see `rejected`. */
  add(value: number, count = 1): void {
    if (
      !(Number.isFinite(value) && typeof count === 'number' && count > 0 && this.count + count <= MAX_COUNT)
    ) {
      if (count !== 0) this.rejected++;
      return;
    }
    if (value > 0) {
      const index = binIndex(value, this.scale);
      if (!this.positive.add(index, count)) addToBin(this, 'positive', index, this.scale, count);
    } else {
      addValue(this, value, count);
    }
    this.count += count;
    this.sum += value * count;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }

  /** @internal `add` for the first `length` of these finite values. A call for each would put the value on the heap. */
  addEach(values: Float64Array, length: number): void {
    let { sum, min, max } = this;
    for (let at = 0; at < length; at++) {
      const value = values[at];
      const isAdded = value > 0 && this.positive.add(binIndex(value, this.scale), 1);
      if (!isAdded) addValue(this, values[at], 1);
      sum += value;
      if (value < min) min = value;
      if (value > max) max = value;
    }
    this.count += length;
    this.sum = sum;
    this.min = min;
    this.max = max;
  }

  /** Adds all of another sketch, which is left as it is. The result has the coarser accuracy of the two. */
  merge(other: Sketch): void {
    this.rejected += other.rejected;
    if (other.count === 0) return;
    if (this.count + other.count > MAX_COUNT) {
      this.rejected++;
      return;
    }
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

  /**
   * How many values are at or under `threshold`. It is exact for a threshold under `min`, or at or over `max`.
   * Otherwise only values within `relativeAccuracy` of the threshold can be counted on the wrong side of it.
   * Whole numbers up to about 100 have a bin each, and are counted exactly.
   */
  countBelow(threshold: number): number {
    return countBelow(this, threshold);
  }

  /** The bins in use, ascending, each as the value that stands for it and its count. */
  bins(): [value: number, count: number][] {
    return valuesOf(this);
  }

  /**
   * A compact, versioned and checksummed encoding, which every later release reads. Every earlier one reads the
   * default, version 1, too. Version 2 is smaller, and keeps an accuracy finer than the default beside far values.
   */
  toBytes({ version = 1 }: { version?: 1 | 2 } = {}): Uint8Array {
    if (version !== 1 && version !== 2) throw new RangeError(`version must be 1 or 2, not ${version}`);
    return encodeSketch(this, version);
  }

  /** Reads what `toBytes` wrote. Throws an error that names the damage, if there is any. */
  static fromBytes(bytes: Uint8Array): Sketch {
    return decodeSketch(bytes, new Sketch());
  }

  /**
   * The same bins as an OTel exponential histogram. Its buckets are contiguous, so far values are counted in
   * the zero bucket or the outermost one. The count, sum, min and max stay exact.
   */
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

  /** The same bins as a `DDSketch` of `@datadog/sketches-js`, with far values as in `toExponentialHistogram`. */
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

  /** @internal The bins in use of one sign, by ascending index, at our scale or a lower one. */
  binsAt(sign: Sign, scale: number): Bin[] {
    if (scale > this.scale) throw new RangeError(`The scale must be at most ${this.scale}, not ${scale}`);
    return binsOf(this[sign], this.scale - scale);
  }

  /** @internal */
  clone(): Sketch {
    const copy = Object.assign(new Sketch(), this);
    copy.positive = this.positive.copy();
    copy.negative = this.negative.copy();
    return copy;
  }

  /** @internal Empties it, and keeps its room. False, and no change, if it is no longer as a new one would be. */
  clear(): boolean {
    const { positive } = this;
    if (!(positive instanceof DenseStore && this.scale === DEFAULT_SCALE && this.negative.byteLength === 0))
      return false;
    positive.clear();
    this.count = this.sum = this.zeroCount = this.rejected = 0;
    this.min = Infinity;
    this.max = -Infinity;
    return true;
  }

  /** @internal The same values in another unit. They land in other bins, which costs accuracy. */
  times(factor: number): Sketch {
    const { scale, maxBins, limitsSpan, count } = this;
    const scaled = Object.assign(new Sketch(), { scale, maxBins, limitsSpan });
    if (count === 0) return scaled;
    const convert = (value: number): number =>
      Math.min(Math.max(value * factor, -Number.MAX_VALUE), Number.MAX_VALUE);
    for (const [value, weight] of this.bins()) addValue(scaled, convert(value), weight);
    const [sum, min, max] = [this.sum * factor, convert(this.min), convert(this.max)];
    return Object.assign(scaled, { count, sum, min, max, sourceError: this.relativeAccuracy });
  }

  /** @internal The memory that the bins take. */
  get binBytes(): number {
    return this.positive.byteLength + this.negative.byteLength;
  }

  /** An empty sketch with room for a source of this scale, unless the options say otherwise. */
  private static forConversion(options: SketchOptions, scale: number): Sketch {
    if (options.relativeAccuracy !== undefined) return new Sketch(options);
    const sketch = new Sketch(options);
    sketch.maxBins = options.maxBins ?? MAX_BINS;
    sketch.scale = scale;
    return sketch;
  }
}

// V8 settles the size of a class's instances after its first few. If those are collected meanwhile, it leaves no room
// for their fields, and every later sketch is larger and slower.
Array.from({ length: 8 }, () => new Sketch());
