import {
  aggregateOf,
  type Heading,
  type Kind,
  type Measured,
  type Metric,
  type PartialAggregate,
  type PointEncoder,
} from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import type { Exemplar } from '../aggregate/exemplars';
import { Reader, Writer } from '../sketch/bytes';
import type { Sketch } from '../sketch/sketch';
import { readMeasured, writeListed, writeMeasured } from './point-codec';

/** Below a new writer's room, so that a slab seldom has to grow. */
const SLAB_BYTES = 14_000;

/** The bytes of many points of about one time. */
class Slab {
  readonly integers = new Writer();
  readonly floats = new Writer();
}

/** For counters and histograms, which have no other parts than these. */
export class SlabEncoder implements PointEncoder {
  private slab: Slab | undefined;

  ofValues(
    heading: Heading,
    attributes: Attributes,
    values: ArrayLike<number>,
    count: number,
  ): PartialAggregate {
    const slab = this.slabWithRoom();
    let max = -Infinity;
    for (let at = 0; at < count; at++) max = Math.max(max, values[at]);
    const point = new EncodedPoint(heading, attributes, max, slab);
    writeListed(slab.integers, slab.floats, values, count, 0);
    return point.finished();
  }

  ofMeasured(heading: Heading, attributes: Attributes, measured: Measured): PartialAggregate {
    const slab = this.slabWithRoom();
    const point = new EncodedPoint(heading, attributes, measured.max, slab);
    writeMeasured(slab.integers, slab.floats, measured, 2);
    return point.finished();
  }

  private slabWithRoom(): Slab {
    const { slab } = this;
    if (slab && Math.max(slab.integers.at, slab.floats.at) < SLAB_BYTES) return slab;
    this.slab = new Slab();
    return this.slab;
  }
}

/**
 * An aggregate that is on its way to a sink of our own format, with its statistics and its sketch already as bytes.
 * It takes a tenth of the memory. Thousands of whole ones, alive until the backend has answered, make V8 grow the
 * host's heap by tens of megabytes. Whatever else reads it, as a merge in an outage does, gets it decoded.
 */
export class EncodedPoint implements PartialAggregate {
  exemplars: readonly Exemplar[] | undefined = undefined;
  private readonly integersFrom: number;
  private readonly floatsFrom: number;
  private integersTo = 0;
  private floatsTo = 0;
  private decoded: PartialAggregate | undefined = undefined;

  /** Its bytes are those that the slab gets from now until `finished`. */
  constructor(
    private readonly heading: Heading,
    readonly attributes: Attributes,
    readonly max: number | undefined,
    private readonly slab: Slab,
  ) {
    this.integersFrom = slab.integers.at;
    this.floatsFrom = slab.floats.at;
  }

  finished(): this {
    this.integersTo = this.slab.integers.at;
    this.floatsTo = this.slab.floats.at;
    return this;
  }

  /** If so, both are of one metric and window. */
  hasHeadingOf(other: PartialAggregate | undefined): boolean {
    return other instanceof EncodedPoint && other.heading === this.heading;
  }

  /** Writes what `writeMeasured` would, in version 2. */
  copyTo(integers: Writer, floats: Writer): void {
    integers.copy(this.slab.integers, this.integersFrom, this.integersTo);
    floats.copy(this.slab.floats, this.floatsFrom, this.floatsTo);
  }

  get name(): string {
    return this.heading.name;
  }
  get unit(): string {
    return this.heading.unit;
  }
  get kind(): Kind {
    return this.heading.kind;
  }
  get description(): string | undefined {
    return this.heading.description;
  }
  get scope(): Metric['scope'] {
    return this.heading.scope;
  }
  get boundaries(): Metric['boundaries'] {
    return this.heading.boundaries;
  }
  get start(): number {
    return this.heading.start;
  }
  get end(): number {
    return this.heading.end;
  }
  get count(): number | undefined {
    return this.whole().count;
  }
  get sum(): number | undefined {
    return this.whole().sum;
  }
  get sumSquares(): number | undefined {
    return this.whole().sumSquares;
  }
  get min(): number | undefined {
    return this.whole().min;
  }
  get first(): number | undefined {
    return this.whole().first;
  }
  get last(): number | undefined {
    return this.whole().last;
  }
  get sketch(): Sketch | undefined {
    return this.whole().sketch;
  }

  private whole(): PartialAggregate {
    if (this.decoded) return this.decoded;
    const integers = new Reader(this.slab.integers.bytes.subarray(this.integersFrom, this.integersTo));
    const floats = new Reader(this.slab.floats.bytes.subarray(this.floatsFrom, this.floatsTo));
    this.decoded = aggregateOf(
      this,
      this.attributes,
      this.start,
      this.end,
      readMeasured(integers, floats, 2, false),
    );
    return this.decoded;
  }
}
