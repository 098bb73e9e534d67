import { aggregateOf, isLevel, type Metric, type PartialAggregate } from '../aggregate/aggregate';
import { type Attributes, cleanAttributes, type RawAttributes } from '../aggregate/attributes';
import { makeRoom } from '../sketch/bins';
import { Sketch, type SketchOptions } from '../sketch/sketch';

/** Accumulates the finite values of one series until they are taken as an aggregate. */
export class Recorder {
  /** Whether it counts towards the cardinality limit now. Only an open recorder may record. */
  isOpen = false;
  /** How many windows in a row had no value. */
  idleWindows = 0;
  count = 0;
  last = 0;
  private sum = 0;
  private sumSquares = 0;
  private min = Infinity;
  private max = -Infinity;
  private first = 0;
  private sketch: Sketch | undefined = undefined;
  /** The positive bins that the last window used: the next one most likely needs about the same. */
  private lowestBin = 0;
  private highestBin = -1;
  private readonly clean: Attributes;

  constructor(
    readonly attributes: RawAttributes,
    private readonly addsUp: boolean,
  ) {
    this.clean = cleanAttributes(attributes);
  }

  open(sketchOptions: SketchOptions | undefined): void {
    this.isOpen = true;
    if (!sketchOptions) return;
    const sketch = new Sketch(sketchOptions);
    if (this.lowestBin <= this.highestBin)
      makeRoom(sketch, 'positive', this.lowestBin, this.highestBin, sketch.scale);
    this.sketch = sketch;
  }

  record(given: number, weight: number): void {
    const value = this.addsUp ? this.last + given : given;
    if (this.count === 0) this.first = value;
    this.last = value;
    this.count += weight;
    this.sumSquares += value * value * weight;
    if (this.sketch !== undefined) {
      this.sketch.add(value, weight);
      return;
    }
    this.sum += value * weight;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }

  /** Ends the window. A level that had no value in it is reported as standing where it stood. */
  take(metric: Metric, start: number, end: number): PartialAggregate {
    const { count, sumSquares, last, sketch } = this;
    const { sum, min, max } = sketch ?? { sum: this.sum, min: this.min, max: this.max };
    const measured =
      count === 0 && isLevel(metric)
        ? { count, sum, sumSquares, min: last, max: last, first: last, last, sketch }
        : { count, sum, sumSquares, min, max, first: this.first, last, sketch };
    if (sketch && sketch.max > 0) {
      this.lowestBin = sketch.positive.lowest() | 0;
      this.highestBin = sketch.positive.highest() | 0;
    }
    this.count = this.sum = this.sumSquares = 0;
    this.min = Infinity;
    this.max = -Infinity;
    this.sketch = undefined;
    return aggregateOf(metric, this.clean, start, end, measured);
  }
}
