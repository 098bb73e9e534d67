// One series as Prometheus knows it: a running total, or a level.
import { isLevel, type Kind, type PartialAggregate, renamed, streamKey } from '../../aggregate/aggregate';
import type { Exemplar } from '../../aggregate/exemplars';
import { isSwamped, mergeInto } from '../../aggregate/merge';
import type { Sketch } from '../../sketch/sketch';
import { countsUnder } from './classic';
import { type Label, labelText } from './labels';
import type { FamilyType } from './names';
import { emptyLike, withinSchemas } from './native';

/** As many as Prometheus's own clients keep for a native histogram. */
const MAX_EXEMPLARS = 10;

/** The series of one name. */
export interface Family {
  name: string;
  type: FamilyType;
  help: string;
  /** As OTel has it, such as `s`. */
  unit: string;
  /** The unit in words, if the name ends in it. */
  unitSuffix: string | undefined;
  /** By the text of their labels. */
  series: Map<string, Series>;
}

/** What a series stands at. The formats write these. */
export interface Reading {
  labels: readonly Label[];
  labelText: string;
  /** When a running total began, in milliseconds. */
  start: number;
  /** A level, a counter's total, or a histogram's sum. Only the last may be unknown. */
  value: number | undefined;
  /** The rest is for histograms. */
  count: number;
  boundaries: readonly number[];
  /** How many values are at or under each boundary. */
  under: readonly number[];
  /** Missing if it is not known or is estimated from a View's buckets, or if only classic buckets are wanted. */
  sketch: Sketch | undefined;
  /** The latest, oldest first. */
  exemplars: readonly Exemplar[];
}

/** A scrape or a remote write, which may yet fail. */
export interface Delivery {
  hasArrived: boolean;
}

/** Where one of our streams stands. */
interface Level {
  value: number;
  setAt: number;
  /** Whether it has been reported since, with nothing recorded. */
  isRepeat: boolean;
}

export class Series implements Reading {
  readonly labelText: string;
  start = 0;
  /** When its latest point ended. */
  end = -Infinity;
  value: number | undefined;
  count = 0;
  under: number[] = [];
  sketch: Sketch | undefined;
  exemplars: readonly Exemplar[] = [];
  /** Set when its total begins, or begins anew. It is for its owner to clear, once Prometheus has seen that. */
  isNew = false;
  hasEnded = false;
  /** Of the instruments that feed it. Gauges and up-down counters have one type, but do not combine. */
  kind: Kind | undefined;
  /** What took its present value to Prometheus, if anything has. */
  delivery: Delivery | undefined;
  private total: PartialAggregate | undefined;
  /** Several streams of ours may get these labels. */
  private levels: Map<string, Level> | undefined;

  /** A series keeps its boundaries for life, since a bucket that came later would lack the earlier values. */
  constructor(
    readonly family: Family,
    readonly labels: readonly Label[],
    public boundaries: readonly number[],
    readonly unit: string,
    private readonly keepsSketch: boolean,
  ) {
    this.labelText = labelText(labels);
  }

  /** Whether Prometheus has its present value. Until then, the series may neither end nor begin anew. */
  get isDelivered(): boolean {
    return this.delivery?.hasArrived ?? false;
  }

  add(aggregate: PartialAggregate): void {
    this.kind = aggregate.kind;
    this.end = Math.max(this.end, aggregate.end);
    if (isLevel(aggregate)) this.setLevel(aggregate);
    else this.addToTotal(aggregate);
    this.delivery = undefined;
  }

  private setLevel(level: PartialAggregate): void {
    this.levels ??= new Map();
    const key = streamKey(level);
    const before = this.levels.get(key);
    if (level.hasEnded || level.last === undefined) this.levels.delete(key);
    else if (before?.value === level.last && !level.count) before.isRepeat = true;
    else this.levels.set(key, { value: level.last, setAt: level.end, isRepeat: false });
    this.hasEnded = this.levels.size === 0;
    if (this.hasEnded) return;
    const all = [...this.levels.values()];
    this.value = level.kind === 'gauge' ? meanOfCurrent(all) : all.reduce((sum, { value }) => sum + value, 0);
  }

  private addToTotal(delta: PartialAggregate): void {
    const total =
      this.total && !(this.isDelivered && wouldLose(this.total, delta)) ? this.total : this.begin(delta);
    // Where in its explicit buckets a value lay is a guess, which a native histogram would pass off as precise.
    const fitted = delta.sketch && !delta.buckets ? withinSchemas(delta.sketch) : undefined;
    mergeInto(total, fitted === delta.sketch ? delta : { ...delta, sketch: fitted });
    this.value = total.sum;
    this.count = total.count ?? 0;
    this.sketch = total.sketch;
    // Each window is counted by itself, so what is under a boundary stays there when the total grows coarser.
    if (delta.sketch) this.addUnder(countsUnder(delta, delta.sketch, this.boundaries));
    else this.boundaries = this.under = [];
    const { exemplars } = delta;
    if (exemplars?.length)
      this.exemplars = [...this.exemplars, ...exemplars]
        .sort((a, b) => a.time - b.time)
        .slice(-MAX_EXEMPLARS);
  }

  private begin(first: PartialAggregate): PartialAggregate {
    const total = renamed(first, first.name);
    total.count = total.sum = 0;
    total.buckets = undefined;
    total.sketch = this.keepsSketch && first.sketch ? emptyLike(first.sketch) : undefined;
    this.total = total;
    this.start = Math.min(first.start, first.end - 1);
    this.under = this.boundaries.map(() => 0);
    this.isNew = true;
    return total;
  }

  private addUnder(counts: readonly number[]): void {
    for (let at = 0; at < counts.length; at++) this.under[at] += counts[at];
  }
}

/** A gauge that was last set before another is outdated, as when `200` and `'200'` name the same thing. */
function meanOfCurrent(gauges: readonly Level[]): number {
  const latest = gauges.reduce((time, { setAt }) => Math.max(time, setAt), -Infinity);
  const current = gauges.filter(({ isRepeat, setAt }) => !isRepeat || setAt === latest);
  return current.reduce((mean, { value }) => mean + value / current.length, 0);
}

/**
 * A counter that is too large to take an increase begins anew, which Prometheus reads as a restart. A histogram
 * never does: its sum falls then, but its count need not, and so the restart could go unseen.
 */
function wouldLose(total: PartialAggregate, delta: PartialAggregate): boolean {
  if (total.kind === 'histogram') return false;
  return total.sum !== undefined && delta.sum !== undefined && isSwamped(total.sum, delta.sum);
}

/** A running total as it stood when it began. */
export function zeroOf(series: Reading): Reading {
  return {
    labels: series.labels,
    labelText: series.labelText,
    start: series.start,
    value: series.value === undefined ? undefined : 0,
    count: 0,
    boundaries: series.boundaries,
    under: series.boundaries.map(() => 0),
    sketch: series.sketch && emptyLike(series.sketch),
    exemplars: [],
  };
}

/** The latest exemplar of a classic bucket. The one after the last boundary is that of `+Inf`. */
export function exemplarIn(
  exemplars: readonly Exemplar[],
  boundaries: readonly number[],
  bucket: number,
): Exemplar | undefined {
  if (exemplars.length === 0) return undefined;
  const [low, high] = [boundaries[bucket - 1] ?? -Infinity, boundaries[bucket] ?? Infinity];
  return exemplars.findLast(({ value }) => value > low && value <= high);
}
