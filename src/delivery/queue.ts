import { AggregateSet } from '../aggregate/aggregate-set';
import { type Batch, NO_SOURCE } from '../aggregate/batch';
import { type Task, unless, wait } from '../util/tasks';
import { Entry, pointsLeft } from './entry';
import type { OnUnreadable } from './packed';
import type { Spool } from './spool';
import type { SinkStats } from './stats';
import { type Line, MAX_PACKED_BYTES, nextRun, type Run } from './thinning';

/** So many points may wait unpacked behind the batch that is being sent: a short delay is not worth encoding for. */
const MAX_PLAIN_POINTS = 2000;

/** A merge that has not taken effect yet. */
interface Merger {
  entry: Entry;
  overflowed: number;
  unreadable: Parameters<OnUnreadable>[];
}

/** All that waits for one sink, in bounded memory, and in its spool if it has one. One task may change it at a time. */
export class Queue {
  /** This process's batches. */
  readonly own: Line = [];

  constructor(
    private readonly maxSeries: number,
    private readonly spool: Spool | undefined,
    private readonly stats: SinkStats,
    private readonly onUnreadable: OnUnreadable,
  ) {}

  /** What earlier processes have left is older, so it goes first. */
  get head(): Entry | undefined {
    return this.lines.find((line) => line.length > 0)?.[0];
  }

  get points(): number {
    return pointsLeft(this.lines.flat());
  }

  private get lines(): Line[] {
    return [...(this.spool?.recovered ?? []), this.own];
  }

  /** A batch that is held back until `dueAt` takes in those that follow. */
  *add(batch: Batch, push: number, dueAt: number): Task {
    const { own, spool } = this;
    this.removeOwn((entry) => this.isTaken(entry));
    const previous = own.at(-1);
    const entry = new Entry({ first: push, last: push }, batch);
    entry.dueAt = dueAt;
    if (previous?.isHeldBack) {
      const merger = yield* this.merge([previous, entry]);
      merger.entry.dueAt = Math.min(previous.dueAt, dueAt);
      if (spool) yield* merger.entry.pack();
      own.push(entry);
      this.apply({ line: own, entries: [previous, entry] }, merger);
    } else {
      if (spool) yield* entry.pack();
      own.push(entry);
    }
  }

  /**
   * Packs and merges until what waits is within its limits. Once `isCalledOff`, it drops the merge that it is at.
   * If it `shouldGiveWay`, it stops after that merge.
   */
  *thin(isCalledOff: () => boolean, shouldGiveWay: () => boolean): Task {
    const mayMerge = (entry: Entry): boolean =>
      !entry.progress && !this.isTaken(entry) && !this.isStillGrowing(entry);
    yield* unless(isCalledOff, this.shrinkWaiting());
    while (!isCalledOff()) {
      const maxBytes = Math.min(MAX_PACKED_BYTES, this.spool?.allowance ?? Infinity);
      const run = nextRun(this.lines, maxBytes, mayMerge);
      if (!run) return;
      const merger = yield* unless(isCalledOff, this.mergeAndShrink(run.entries));
      // Another process may have taken the spool over meanwhile.
      if (!merger || !run.entries.every(mayMerge)) return;
      this.apply(run, merger);
      if (this.spool) yield* this.spool.store();
      if (shouldGiveWay()) return;
    }
  }

  /** What is held back is due now. */
  release(): void {
    const last = this.own.at(-1);
    if (last) last.dueAt = 0;
  }

  *remove(entry: Entry): Task {
    this.removeOwn((other) => other === entry);
    if (this.spool) yield* this.spool.remove(entry);
  }

  /** Gives up what no later start would send, and returns how many points that is. */
  dropUnsafe(): number {
    return pointsLeft(this.removeOwn((entry) => !this.spool?.isSafe(entry)));
  }

  /** Whether it is another process's to send now. */
  isTaken(entry: Entry): boolean {
    return this.spool?.isTaken(entry) ?? false;
  }

  private isStillGrowing(entry: Entry): boolean {
    return entry.isHeldBack && entry === this.own.at(-1);
  }

  private removeOwn(isGone: (entry: Entry) => boolean): Entry[] {
    const gone = this.own.filter(isGone);
    for (const entry of gone) this.own.splice(this.own.indexOf(entry), 1);
    return gone;
  }

  private *shrinkWaiting(): Task {
    const { head } = this;
    const plain = this.own.filter(
      (entry) =>
        entry.batch && entry.points > 0 && entry !== head && !entry.progress && !this.isStillGrowing(entry),
    );
    if (pointsLeft(plain) > MAX_PLAIN_POINTS) for (const entry of plain) yield* entry.shrink();
  }

  private *mergeAndShrink(entries: Entry[]): Task<Merger> {
    const merger = yield* this.merge(entries);
    yield* merger.entry.shrink();
    return merger;
  }

  /** Reads one point at a time, so that only the result is ever plain as a whole. */
  private *merge(entries: Entry[]): Task<Merger> {
    const [oldest] = entries;
    const merged = (this.isStillGrowing(oldest) && oldest.merged) || new AggregateSet();
    const unreadable: Merger['unreadable'] = [];
    let overflowed = 0;
    let source = NO_SOURCE;
    for (const part of merged === oldest.merged ? entries.slice(1) : entries) {
      const batch = yield* part.read((...loss) => unreadable.push(loss));
      overflowed += yield* wait(merged.addAll(batch.aggregates, this.maxSeries));
      // The latest says whether the writer has ended.
      if (batch.source !== NO_SOURCE) source = batch.source;
    }
    const pushes = { first: oldest.first, last: entries[entries.length - 1].last };
    const entry = new Entry(pushes, { source, aggregates: merged.values() });
    entry.merged = merged;
    return { entry, overflowed, unreadable };
  }

  private apply({ line, entries }: Run, { entry, overflowed, unreadable }: Merger): void {
    line.splice(line.indexOf(entries[0]), entries.length, entry);
    const lost = unreadable.reduce((sum, [points]) => sum + points, 0);
    this.stats.merged += pointsLeft(entries) - lost - entry.points;
    this.stats.overflowed += overflowed;
    for (const [points, error] of unreadable) this.onUnreadable(points, error);
  }
}
