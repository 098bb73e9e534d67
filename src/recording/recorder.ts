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
import { listed, MAX_LISTED, sumOfSquares } from '../aggregate/listed';
import { DEFAULT_ACCURACY } from '../sketch/limits';
import { Sketch, type SketchOptions } from '../sketch/sketch';
import type { ExemplarKeeper } from './exemplar-keeper';
import { MAX_WAITING, taken, type Waiting } from './waiting';

/** Serves one series after another, for as long as it takes to encode it. */
let spare = new Sketch();

/**
 * Accumulates the finite values of one series until they are taken as an aggregate.
 *
 * In a table, a histogram's values first wait in a short list. Most series never fill it within a window, and so need no
 * sketch of their own. The others reach their sketch once for many values, and keep it from window to window: what
 * is made anew for each window lives long enough to make the host's heap grow.
 */
export class Recorder {
  /** Whether it counts towards the cardinality limit now. Only an open recorder may record. */
  isOpen = false;
  /** Only while the application traces. */
  exemplars: ExemplarKeeper | undefined = undefined;
  /** How many windows in a row had no value. */
  idleWindows = 0;
  /** While its values may wait. */
  private waiting: Waiting | undefined = undefined;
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

  /** `series` is its number in its table. */
  constructor(
    readonly attributes: RawAttributes,
    private readonly addsUp: boolean,
    readonly series = 0,
  ) {
    this.clean = cleanAttributes(attributes);
  }

  get hasValues(): boolean {
    return this.count > 0 || (this.waiting?.countOf(this.series) ?? 0) > 0;
  }

  open(sketchOptions: SketchOptions | undefined, waiting?: Waiting): void {
    this.isOpen = true;
    this.sketchOptions = sketchOptions;
    this.waiting = waiting;
    waiting?.open(this.series);
  }

  close(): void {
    this.isOpen = false;
    this.idleWindows = 0;
    this.stopWaiting();
  }

  /** For a series that has had no value for a window. */
  dropSketch(): void {
    this.sketch = undefined;
  }

  /** Once the list is full, values no longer wait: a caller that holds the recorder gains nothing by that. */
  record(value: number, weight: number): void {
    if (this.waiting === undefined || !this.waits(value, weight))
      this.add(this.addsUp ? this.last + value : value, weight);
  }

  /** Empties a full list, so that further values wait too. */
  makeRoom(): void {
    if (this.waiting?.countOf(this.series) === MAX_WAITING) this.addWaiting();
  }

  /** Ends the window. A level that had no value in it is reported as standing where it stood. */
  take(heading: Heading, encoder?: PointEncoder): PartialAggregate {
    const { waiting } = this;
    const aggregate =
      waiting && this.count === 0 && this.hasValues && isDefault(this.sketchOptions)
        ? this.takeFew(waiting.take(this.series), heading, encoder)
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

  private waits(value: number, weight: number): boolean {
    if (weight === 1 && this.waiting?.offer(this.series, value)) return true;
    this.addWaiting();
    this.stopWaiting();
    return false;
  }

  private stopWaiting(): void {
    this.waiting?.close(this.series);
    this.waiting = undefined;
  }

  private addWaiting(): void {
    const count = this.waiting?.take(this.series) ?? 0;
    if (count === 0) return;
    this.ownSketch().addEach(taken, count);
    if (this.count === 0) this.first = taken[0];
    this.last = taken[count - 1];
    this.count += count;
    this.sumSquares = sumOfSquares(taken, count, this.sumSquares);
  }

  private ownSketch(): Sketch {
    this.sketch ??= new Sketch(this.sketchOptions);
    return this.sketch;
  }

  /** For a window whose values have all waited. */
  private takeFew(count: number, heading: Heading, encoder: PointEncoder | undefined): PartialAggregate {
    const { clean } = this;
    if (!encoder) {
      const measured = count <= MAX_LISTED ? listed(listOfTaken(count)) : measureTaken(count, new Sketch());
      return aggregateOf(heading, clean, heading.start, heading.end, measured);
    }
    if (count <= MAX_LISTED) return encoder.ofValues(heading, clean, taken, count);
    const point = encoder.ofMeasured(heading, clean, measureTaken(count, spare));
    if (!spare.clear()) spare = new Sketch();
    return point;
  }

  private takeAdded(heading: Heading, encoder: PointEncoder | undefined): PartialAggregate {
    this.addWaiting();
    const sketch = this.sketchOptions && this.ownSketch();
    const keepsSketch = isDefault(this.sketchOptions);
    const measured = this.measured(sketch, isLevel(heading));
    if (keepsSketch && !encoder) measured.sketch = sketch?.clone();
    const aggregate = encoder
      ? encoder.ofMeasured(heading, this.clean, measured)
      : aggregateOf(heading, this.clean, heading.start, heading.end, measured);
    if (!(keepsSketch && sketch?.clear())) this.sketch = undefined;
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

function listOfTaken(count: number): number[] {
  const values: number[] = [];
  for (let at = 0; at < count; at++) values.push(taken[at]);
  return values;
}

/** Adds them to an empty sketch. */
function measureTaken(count: number, sketch: Sketch): Measured {
  sketch.addEach(taken, count);
  const { sum, min, max } = sketch;
  const sumSquares = finite(sumOfSquares(taken, count));
  return { count, sum: finite(sum), sumSquares, min, max, first: taken[0], last: taken[count - 1], sketch };
}

function isDefault(options: SketchOptions | undefined): boolean {
  return (
    (options?.relativeAccuracy ?? DEFAULT_ACCURACY) === DEFAULT_ACCURACY && options?.maxBins === undefined
  );
}
