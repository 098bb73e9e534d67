import {
  aggregateOf,
  isLevel,
  type Measured,
  type Metric,
  type PartialAggregate,
} from '../aggregate/aggregate';
import { type Attributes, cleanAttributes, type RawAttributes } from '../aggregate/attributes';
import { listed, MAX_LISTED } from '../aggregate/listed';
import { DEFAULT_ACCURACY } from '../sketch/limits';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import type { ExemplarKeeper } from './exemplar-keeper';

const MAX_WAITING = 16;

/**
 * Accumulates the finite values of one series until they are taken as an aggregate.
 *
 * A histogram's values first wait in a short list. Most series never fill it within a window, and so need no sketch
 * until then. The others reach their sketch once for many values, and keep it from window to window: what is made
 * anew for each window lives long enough to make the host's heap grow.
 */
export class Recorder {
  /** Whether it counts towards the cardinality limit now. Only an open recorder may record. */
  isOpen = false;
  private waitingCount = 0;
  private waiting: number[] | undefined = undefined;
  /** Only while the application traces. */
  exemplars: ExemplarKeeper | undefined = undefined;
  /** How many windows in a row had no value. */
  idleWindows = 0;
  private sketchOptions: SketchOptions | undefined = undefined;
  private sketch: Sketch | undefined = undefined;
  readonly clean: Attributes;
  // These leave out the values that wait.
  last = 0;
  private count = 0;
  private sum = 0;
  private sumSquares = 0;
  private min = Infinity;
  private max = -Infinity;
  private first = 0;

  constructor(
    readonly attributes: RawAttributes,
    private readonly addsUp: boolean,
  ) {
    this.clean = cleanAttributes(attributes);
  }

  get hasValues(): boolean {
    return this.count > 0 || this.waitingCount > 0;
  }

  open(sketchOptions: SketchOptions | undefined): void {
    this.isOpen = true;
    this.sketchOptions = sketchOptions;
    // Filled with a fraction, so that V8 keeps it as plain floats.
    if (sketchOptions && !this.addsUp) this.waiting ??= new Array(MAX_WAITING).fill(0.5);
  }

  /** For a series that has had no value for a window. */
  dropSketch(): void {
    this.sketch = undefined;
  }

  record(value: number, weight: number): void {
    const { waiting } = this;
    if (waiting !== undefined && weight === 1) {
      waiting[this.waitingCount++] = value;
      if (this.waitingCount === waiting.length) this.addWaiting(waiting);
      return;
    }
    if (waiting !== undefined) this.addWaiting(waiting);
    this.add(this.addsUp ? this.last + value : value, weight);
  }

  /** Ends the window. A level that had no value in it is reported as standing where it stood. */
  take(metric: Metric, start: number, end: number): PartialAggregate {
    const measured = this.takeListed() ?? this.takeAdded(metric);
    const aggregate = aggregateOf(metric, this.clean, start, end, measured);
    aggregate.exemplars = this.exemplars?.take();
    return aggregate;
  }

  private add(value: number, weight: number): void {
    if (this.count === 0) this.first = value;
    this.last = value;
    this.count += weight;
    this.sumSquares += value * value * weight;
    if (this.sketchOptions !== undefined) {
      this.ownSketch().add(value, weight);
      return;
    }
    this.sum += value * weight;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }

  private addWaiting(waiting: number[]): void {
    const { waitingCount } = this;
    if (waitingCount === 0) return;
    const sketch = this.ownSketch();
    let { sumSquares } = this;
    for (let at = 0; at < waitingCount; at++) {
      sumSquares += waiting[at] * waiting[at];
      sketch.add(waiting[at]);
    }
    if (this.count === 0) this.first = waiting[0];
    this.last = waiting[waitingCount - 1];
    this.count += waitingCount;
    this.sumSquares = sumSquares;
    this.waitingCount = 0;
  }

  private ownSketch(): Sketch {
    this.sketch ??= new Sketch(this.sketchOptions);
    return this.sketch;
  }

  /** If the window has only a few values. */
  private takeListed(): Measured | undefined {
    const { waiting, waitingCount, sketchOptions } = this;
    const areFew = this.count === 0 && waitingCount > 0 && waitingCount <= MAX_LISTED;
    if (!waiting || !areFew || !isDefault(sketchOptions)) return undefined;
    this.waitingCount = 0;
    return listed(waiting.slice(0, waitingCount));
  }

  private takeAdded(metric: Metric): Measured {
    if (this.waiting) this.addWaiting(this.waiting);
    const { count, sumSquares, last } = this;
    const sketch = this.sketchOptions && this.takeSketch();
    const { sum, min, max } = sketch ?? { sum: this.sum, min: this.min, max: this.max };
    this.count = this.sum = this.sumSquares = 0;
    this.min = Infinity;
    this.max = -Infinity;
    return count === 0 && isLevel(metric)
      ? { count, sum, sumSquares, min: last, max: last, first: last, last, sketch }
      : { count, sum, sumSquares, min, max, first: this.first, last, sketch };
  }

  private takeSketch(): Sketch {
    const sketch = this.ownSketch();
    const moved = isDefault(this.sketchOptions) ? sketch.moveOut() : undefined;
    if (!moved) this.sketch = undefined;
    return moved ?? sketch;
  }
}

function isDefault({ relativeAccuracy = DEFAULT_ACCURACY, maxBins }: SketchOptions = {}): boolean {
  return relativeAccuracy === DEFAULT_ACCURACY && maxBins === undefined;
}
