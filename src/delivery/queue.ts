import { randomUUID } from 'node:crypto';
import { AggregateSet } from '../aggregate/aggregate-set';
import type { Batch } from '../aggregate/batch';
import { type Task, wait } from '../util/tasks';
import type { Consignment } from './courier';
import type { SinkStats } from './stats';

/** Waiting batches keep their own windows while they are at most this many, with at most this many points. */
const MAX_BATCHES = 120;
const MAX_POINTS = 50_000;

/** A waiting batch: the pushes `first` to `last`, merged. */
export interface Entry extends Consignment {
  first: number;
  last: number;
  /** It is not sent before this time, and takes in the batches that come until then. */
  dueAt: number;
  /** Kept between merges, so that each costs only what is merged in. */
  merged?: AggregateSet;
}

export function pointsLeft({ batch, progress }: Consignment): number {
  return Math.max(0, batch.aggregates.length - (progress?.offset ?? 0));
}

/** Batches in order, in memory that grows with the number of series and not with time. */
export class Queue {
  entries: Entry[] = [];

  constructor(
    private readonly maxSeries: number,
    private readonly stats: SinkStats,
  ) {}

  get points(): number {
    return this.entries.reduce((points, entry) => points + pointsLeft(entry), 0);
  }

  *add(batch: Batch, sequence: number, dueAt: number): Task {
    const { entries } = this;
    const previous = entries.at(-1);
    entries.push({ id: randomUUID(), batch, first: sequence, last: sequence, dueAt });
    if (previous && previous.dueAt > Date.now() && !previous.progress) yield* this.mergeNextInto(previous);
    // The first entry is left alone: it may have been sent, and must then be resent as it was.
    while (entries.length > 2 && (entries.length > MAX_BATCHES || this.points > MAX_POINTS)) {
      yield* this.mergeNextInto(entries[1]);
    }
  }

  private *mergeNextInto(entry: Entry): Task {
    const next = this.entries[this.entries.indexOf(entry) + 1];
    const merged = entry.merged ?? new AggregateSet();
    for (const { batch } of entry.merged ? [next] : [entry, next]) {
      this.stats.overflowed += yield* wait(merged.addAll(batch.aggregates, this.maxSeries));
    }
    this.stats.merged += pointsLeft(entry) + pointsLeft(next) - merged.size;
    const batch = { source: next.batch.source, aggregates: merged.values() };
    Object.assign(entry, { id: randomUUID(), batch, last: next.last, merged });
    this.entries.splice(this.entries.indexOf(next), 1);
  }
}
