import { type DDSketch, readDDSketch, writeDDSketch } from './datadog';
import { decodeSketch, encodeSketch } from './encoding';
import { type ExponentialHistogram, readExponential, writeExponential } from './exponential';
import { isMaxBins, MAX_BINS, MIN_BINS } from './limits';
import { binIndex, binValue, MAX_SCALE, scaleAccuracy, scaleFor } from './mapping';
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
/** A value on a bin's edge is off by the full accuracy, and rounding must not tip it over the claim. */
const ROUNDING = 1e-12;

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
    const own = scaleAccuracy(this.scale) + ROUNDING;
    return Math.min(1, own + this.sourceError * (1 + own));
  }

  /** Adds a value, `count` times. The count may be a fraction. Never throws: see `rejected`. */
  add(value: number, count = 1): void {
    if (!(Number.isFinite(value) && Number.isFinite(count) && count > 0)) {
      if (count !== 0) this.rejected++;
      return;
    }
    if (value > 0) {
      const index = binIndex(value, this.scale);
      if (!this.positive.add(index, count)) this.addToBin('positive', index, this.scale, count);
    } else if (value < 0) {
      this.addToBin('negative', binIndex(-value, this.scale), this.scale, count);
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
    this.mergeStore('positive', other.positive, other.scale);
    this.mergeStore('negative', other.negative, other.scale);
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
    const { negative, positive, scale } = this;
    const bins: [number, number][] = [];
    for (let slot = negative.counts.length - 1; slot >= 0; slot--) {
      const count = negative.counts[slot];
      if (count !== 0) bins.push([this.clamp(-binValue(slot + negative.offset, scale)), count]);
    }
    if (this.zeroCount > 0) bins.push([this.clamp(0), this.zeroCount]);
    for (let slot = 0; slot < positive.counts.length; slot++) {
      const count = positive.counts[slot];
      if (count !== 0) bins.push([this.clamp(binValue(slot + positive.offset, scale)), count]);
    }
    return bins;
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
    const { negative, positive, scale } = this;
    let seen = 0;
    for (let slot = negative.counts.length - 1; slot >= 0; slot--) {
      seen += negative.counts[slot];
      if (seen > rank) return this.clamp(-binValue(slot + negative.offset, scale));
    }
    seen += this.zeroCount;
    if (seen > rank) return this.clamp(0);
    for (let slot = 0; slot < positive.counts.length; slot++) {
      seen += positive.counts[slot];
      if (seen > rank) return this.clamp(binValue(slot + positive.offset, scale));
    }
    return this.max;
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

  /** @internal Counts a bin of the given scale, and leaves the statistics to the caller. */
  addToBin(sign: Sign, index: number, scale: number, count: number): void {
    if (scale === this.scale && this[sign].add(index, count)) return;
    this.makeRoom(sign, index, index, scale);
    this[sign].add(index >> (scale - this.scale), count);
  }

  /** @internal Reserves the bins `low` to `high` of the given scale, and lowers ours as far as that takes. */
  makeRoom(sign: Sign, low: number, high: number, scale: number): void {
    if (scale < this.scale) this.coarsen(this.scale - scale);
    const store = this[sign];
    const finer = scale - this.scale;
    if (store.covers(low >> finer, high >> finer)) return;
    const from = Math.min(low >> finer, store.lowest());
    const to = Math.max(high >> finer, store.highest());
    let shift = 0;
    while ((to >> shift) - (from >> shift) >= this.maxBins) shift++;
    if (shift > 0) this.coarsen(shift);
    this[sign].reserve(from >> shift, to >> shift, this.maxBins);
  }

  private mergeStore(sign: Sign, store: Store, scale: number): void {
    const low = store.lowest();
    if (low === Infinity) return;
    this.makeRoom(sign, low, store.highest(), scale);
    this[sign].addAll(store, scale - this.scale);
  }

  private coarsen(shift: number): void {
    this.positive = this.positive.copy(shift);
    this.negative = this.negative.copy(shift);
    this.scale -= shift;
  }

  private clamp(value: number): number {
    return Math.min(Math.max(value, this.min), this.max);
  }

  /** An empty sketch with room for a source of this scale, unless the options say otherwise. */
  private static forConversion(options: SketchOptions, scale: number): Sketch {
    if (options.relativeAccuracy !== undefined) return new Sketch(options);
    const sketch = new Sketch({ maxBins: options.maxBins ?? MAX_BINS });
    sketch.scale = scale;
    return sketch;
  }
}

/** @internal */
export type Sign = 'positive' | 'negative';
