import {
  aggregateOf,
  finite,
  type Heading,
  isLevel,
  type Measured,
  type PartialAggregate,
  type PointEncoder,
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
  take(heading: Heading, encoder?: PointEncoder): PartialAggregate {
    const { waiting, waitingCount } = this;
    const areFew = this.count === 0 && waitingCount > 0 && waitingCount <= MAX_LISTED;
    const aggregate =
      waiting && areFew && isDefault(this.sketchOptions)
        ? this.takeListed(waiting, heading, encoder)
        : this.takeAdded(heading, encoder);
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
    this.ownSketch().addEach(waiting, waitingCount);
    let { sumSquares } = this;
    for (let at = 0; at < waitingCount; at++) sumSquares += waiting[at] * waiting[at];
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

  private takeListed(
    waiting: number[],
    heading: Heading,
    encoder: PointEncoder | undefined,
  ): PartialAggregate {
    const { waitingCount, clean } = this;
    this.waitingCount = 0;
    if (encoder) return encoder.ofValues(heading, clean, waiting, waitingCount);
    return aggregateOf(heading, clean, heading.start, heading.end, listed(waiting.slice(0, waitingCount)));
  }

  private takeAdded(heading: Heading, encoder: PointEncoder | undefined): PartialAggregate {
    if (this.waiting) this.addWaiting(this.waiting);
    const sketch = this.sketchOptions && this.ownSketch();
    const measured = this.measured(sketch, isLevel(heading));
    if (!encoder) measured.sketch = sketch?.clone();
    const aggregate = encoder
      ? encoder.ofMeasured(heading, this.clean, measured)
      : aggregateOf(heading, this.clean, heading.start, heading.end, measured);
    if (!(isDefault(this.sketchOptions) && sketch?.clear())) this.sketch = undefined;
    this.count = this.sum = this.sumSquares = 0;
    this.min = Infinity;
    this.max = -Infinity;
    return aggregate;
  }

  private measured(sketch: Sketch | undefined, isOfLevel: boolean): Measured {
    const { count, first, last } = this;
    const sum = finite(sketch ? sketch.sum : this.sum);
    const sumSquares = finite(this.sumSquares);
    if (count === 0 && isOfLevel)
      return { count, sum, sumSquares, min: last, max: last, first: last, last, sketch };
    const min = finite(sketch ? sketch.min : this.min);
    const max = finite(sketch ? sketch.max : this.max);
    return { count: finite(count), sum, sumSquares, min, max, first, last, sketch };
  }
}

function isDefault(options: SketchOptions | undefined): boolean {
  return (
    (options?.relativeAccuracy ?? DEFAULT_ACCURACY) === DEFAULT_ACCURACY && options?.maxBins === undefined
  );
}
