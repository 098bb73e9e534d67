import type { SketchOptions } from '../sketch/sketch';
import { isLevel, type Metric, type PartialAggregate } from './aggregate';
import { AttributeTrie } from './attribute-trie';
import { OVERFLOW, put, type RawAttributes } from './attributes';
import { Recorder } from './recorder';

/** OTel's default: the most series of one instrument in one window, the overflow series included. */
export const DEFAULT_CARDINALITY_LIMIT = 2000;

const MAX_IDLE_WINDOWS = 12;
const TRIE_STEPS_A_SERIES = 32;

/** The series of one metric, told apart and limited as the SDK does it. */
export class SeriesTable {
  /** Values that were not recorded since the last `takeRejected`. */
  private rejected = 0;
  private readonly recorders = new Map<string, Recorder>();
  private readonly trie: AttributeTrie<Recorder>;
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
  ) {
    this.trie = new AttributeTrie(Math.max(limit, 100) * TRIE_STEPS_A_SERIES);
    this.keepsLevels = isLevel(metric) && !sketchOptions;
  }

  /** Never throws. A value that is not finite, or whose attributes cannot be read, is counted instead. */
  record(value: number, attributes: RawAttributes, weight = 1): void {
    try {
      if (Number.isFinite(value)) this.recorderFor(attributes).record(value, weight);
      else this.rejected++;
    } catch {
      this.rejected++;
    }
  }

  /** The open recorder that these attributes record into now. */
  recorderFor(attributes: RawAttributes): Recorder {
    const known = this.trie.find(attributes);
    return known?.isOpen ? known : this.admit(attributes, known);
  }

  /** Ends the window, and visits each series that has something to report. */
  collect(end: number, visit: (aggregate: PartialAggregate, attributes: RawAttributes) => void): void {
    const start = Math.min(this.windowStart, end);
    this.windowStart = end;
    for (const recorder of this.recorders.values()) {
      recorder.idleWindows = recorder.isOpen ? 0 : recorder.idleWindows + 1;
      if (!recorder.isOpen) continue;
      visit(recorder.take(this.metric, start, end), recorder.attributes);
      recorder.isOpen = this.keepsLevels;
    }
    this.mayHaveIdleLevels = this.keepsLevels;
    if (this.keepsLevels) return;
    this.openCount = 0;
    const allowed = this.recorders.size > this.limit ? 0 : MAX_IDLE_WINDOWS;
    this.forget((recorder) => recorder.idleWindows > allowed);
  }

  takeRejected(): number {
    const { rejected } = this;
    this.rejected = 0;
    return rejected;
  }

  private admit(attributes: RawAttributes, known: Recorder | undefined): Recorder {
    if (known) return this.hasRoom() ? this.open(known) : this.overflow();
    const entries = Object.entries(attributes ?? {});
    const sorted = entries.toSorted(([a], [b]) => (a < b ? -1 : 1));
    const key = JSON.stringify(sorted);
    let recorder = this.recorders.get(key);
    if (!recorder?.isOpen && attributes !== OVERFLOW && !this.hasRoom()) return this.overflow();
    if (!recorder) {
      const copy = {};
      for (const [name, value] of sorted) put(copy, name, Array.isArray(value) ? [...value] : value);
      recorder = new Recorder(copy, this.metric.kind === 'updown');
      this.recorders.set(key, recorder);
    }
    this.trie.remember(entries, recorder);
    return this.open(recorder);
  }

  private overflow(): Recorder {
    return this.open(this.trie.find(OVERFLOW) ?? this.admit(OVERFLOW, undefined));
  }

  private open(recorder: Recorder): Recorder {
    if (recorder.isOpen) return recorder;
    recorder.open(this.sketchOptions);
    this.openCount++;
    return recorder;
  }

  private hasRoom(): boolean {
    if (this.openCount >= this.limit - 1 && this.mayHaveIdleLevels) {
      // An up-down counter away from zero is state that exists nowhere else.
      this.forget(({ count, last }) => count === 0 && (this.metric.kind === 'gauge' || last === 0));
      this.openCount = this.recorders.size;
      this.mayHaveIdleLevels = false;
    }
    return this.openCount < this.limit - 1;
  }

  private forget(isIdle: (recorder: Recorder) => boolean): void {
    const before = this.recorders.size;
    this.recorders.forEach((recorder, key) => {
      if (!isIdle(recorder)) return;
      recorder.isOpen = false;
      this.recorders.delete(key);
    });
    if (this.recorders.size < before) this.trie.clear();
  }
}
