import { isLevel, type Metric, type PartialAggregate, type PointEncoder } from '../aggregate/aggregate';
import { type Attributes, cleanAttributes, OVERFLOW, put, type RawAttributes } from '../aggregate/attributes';
import type { SketchOptions } from '../sketch/sketch';
import { AttributeIndex, UNKNOWN } from './attribute-index';
import { Recorder } from './recorder';
import { Waiting } from './waiting';

/** OTel's default: the most series of one instrument in one window, the overflow series included. */
export const DEFAULT_CARDINALITY_LIMIT = 2000;

const MAX_IDLE_WINDOWS = 12;
const INDEXED_IDS_A_SERIES = 32;

/** A point, with its attributes as the user wrote them. */
export interface Taken {
  aggregate: PartialAggregate;
  attributes: RawAttributes;
}

/** What keeps one metric's values until they are collected. */
export interface Table {
  readonly metric: Metric;
  /** Ends the window. It may use the encoder for its points. */
  collect(end: number, encoder?: PointEncoder): Iterable<Taken>;
  /** How many values were not taken since the last call. */
  takeRejected(): number;
}

/** The series of one metric, limited as the SDK does it. */
export class SeriesTable implements Table {
  /** Values that were not recorded since the last `takeRejected`. */
  private rejected = 0;
  private readonly recorders = new Map<string, Recorder>();
  /** By the number of their series, which starts at 1. */
  private readonly numbered: (Recorder | undefined)[] = [undefined];
  /** The numbers that the index no longer gives, lowest last. */
  private freeNumbers: number[] = [];
  private hasForgotten = false;
  private readonly seat: number;
  private readonly waiting: Waiting | undefined;
  /** A level stays open between windows, so that it is still reported while it does not change. */
  private readonly keepsLevels: boolean;
  private openCount = 0;
  private mayHaveIdleLevels = false;
  private windowStart = Date.now();

  /** With `sketchOptions` each series gets a sketch, and is reported only in windows where it has values. */
  constructor(
    readonly metric: Metric,
    private readonly sketchOptions: SketchOptions | undefined,
    private readonly limit = DEFAULT_CARDINALITY_LIMIT,
    private readonly index = new AttributeIndex(),
  ) {
    this.seat = index.takeSeat(Math.max(limit, 100) * INDEXED_IDS_A_SERIES);
    this.waiting = sketchOptions && !isLevel(metric) ? new Waiting() : undefined;
    this.keepsLevels = isLevel(metric) && !sketchOptions;
  }

  /**
   * Never throws, and gives the number of the series that has the value. A value that is not finite, or whose
   * attributes cannot be read, is counted instead, and gives `UNKNOWN`.
   */
  record(value: number, attributes: RawAttributes, weight = 1): number {
    try {
      if (Number.isFinite(value)) {
        const series = this.index.find(this.seat, attributes);
        const { waiting } = this;
        if (waiting !== undefined && weight === 1 && waiting.offer(series, value)) return series;
        const known = this.numbered[series];
        const recorder = known?.isOpen ? known : this.opened(attributes, series);
        if (waiting !== undefined) recorder.makeRoom();
        recorder.record(value, weight);
        return recorder.series;
      }
    } catch {
      // Counted below.
    }
    this.rejected++;
    return UNKNOWN;
  }

  /** The open recorder that these attributes record into now. */
  recorderFor(attributes: RawAttributes): Recorder {
    return this.opened(attributes, this.index.find(this.seat, attributes));
  }

  recorderOf(series: number): Recorder | undefined {
    return this.numbered[series];
  }

  /**
   * Ends the window series by series, and gives each that has something to report. The caller may pause
   * in between: a value that comes meanwhile lands in this window or the next, and never in both.
   */
  *collect(end: number, encoder?: PointEncoder): Generator<Taken> {
    const heading = { ...this.metric, start: Math.min(this.windowStart, end), end };
    const ownEncoder = isLevel(heading) ? undefined : encoder;
    this.windowStart = end;
    const allowedIdle = this.recorders.size > this.limit ? 0 : MAX_IDLE_WINDOWS;
    let left = this.recorders.size;
    for (const recorder of this.recorders.values()) {
      if (left-- === 0) break;
      if (!recorder.isOpen) {
        recorder.dropSketch();
        if (++recorder.idleWindows > allowedIdle) this.forget(recorder);
        continue;
      }
      const aggregate = recorder.take(heading, ownEncoder);
      if (!this.keepsLevels) this.close(recorder);
      yield { aggregate, attributes: recorder.attributes };
    }
    this.mayHaveIdleLevels = this.keepsLevels;
    this.freeForgotten();
  }

  get hasValues(): boolean {
    return [...this.recorders.values()].some(({ hasValues }) => hasValues);
  }

  /** Forgets every series, levels too, with any values that they have. */
  clear(): void {
    for (const recorder of this.recorders.values()) this.forget(recorder);
    this.freeForgotten();
  }

  takeRejected(): number {
    const { rejected } = this;
    this.rejected = 0;
    return rejected;
  }

  private opened(attributes: RawAttributes, series: number): Recorder {
    const known = this.numbered[series];
    if (known === undefined) return this.admit(attributes);
    if (known.isOpen) return known;
    return attributes === OVERFLOW || this.hasRoom() ? this.open(known) : this.recorderFor(OVERFLOW);
  }

  private admit(attributes: RawAttributes): Recorder {
    const entries = Object.entries(attributes ?? {});
    const sorted = entries.toSorted(([a], [b]) => (a < b ? -1 : 1));
    const copy = {};
    for (const [name, value] of sorted) put(copy, name, Array.isArray(value) ? [...value] : value);
    const key = keyOf(cleanAttributes(copy));
    let recorder = this.recorders.get(key);
    if (!recorder?.isOpen && attributes !== OVERFLOW && !this.hasRoom()) return this.recorderFor(OVERFLOW);
    if (!recorder) {
      const series = this.freeNumbers.pop() ?? this.numbered.length;
      recorder = new Recorder(copy, this.metric.kind === 'updown', series);
      this.numbered[series] = recorder;
      this.recorders.set(key, recorder);
    }
    this.index.remember(this.seat, entries, recorder.series);
    return this.open(recorder);
  }

  private open(recorder: Recorder): Recorder {
    if (recorder.isOpen) return recorder;
    recorder.open(this.sketchOptions, this.waiting);
    this.openCount++;
    return recorder;
  }

  private close(recorder: Recorder): void {
    if (recorder.isOpen) this.openCount--;
    recorder.close();
  }

  private hasRoom(): boolean {
    if (this.openCount >= this.limit - 1 && this.mayHaveIdleLevels) {
      this.mayHaveIdleLevels = false;
      for (const recorder of this.recorders.values()) {
        // An up-down counter away from zero is state that exists nowhere else.
        if (!recorder.hasValues && (this.metric.kind === 'gauge' || recorder.last === 0))
          this.forget(recorder);
      }
    }
    return this.openCount < this.limit - 1;
  }

  private forget(recorder: Recorder): void {
    this.close(recorder);
    this.recorders.delete(keyOf(recorder.clean));
    this.numbered[recorder.series] = undefined;
    this.hasForgotten = true;
  }

  /** A number may go to another series only once the index has forgotten it too. */
  private freeForgotten(): void {
    if (!this.hasForgotten) return;
    this.hasForgotten = false;
    const { numbered } = this;
    this.index.prune(this.seat, (series) => numbered[series] === undefined);
    const highest = Math.max(0, numbered.findLastIndex(Boolean));
    numbered.length = highest + 1;
    this.waiting?.keepUpTo(highest);
    this.freeNumbers = [];
    for (let series = highest; series > UNKNOWN; series--)
      if (!numbered[series]) this.freeNumbers.push(series);
  }
}

function keyOf(attributes: Attributes): string {
  return JSON.stringify(attributes);
}
