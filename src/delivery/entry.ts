import { randomUUID } from 'node:crypto';
import type { AggregateSet } from '../aggregate/aggregate-set';
import type { Batch } from '../aggregate/batch';
import type { Stream } from '../encoding/codec';
import type { Task } from '../util/tasks';
import type { Consignment, Progress } from './courier';
import { latestEnd, type OnUnreadable, openPacked, type Packed, pack, unpack } from './packed';

/** The pushes of one outbox are numbered from 1. */
export interface Pushes {
  first: number;
  last: number;
}

/** A waiting batch: the pushes `first` to `last`, merged. It is held plain, packed or both, until the courier has it. */
export class Entry implements Pushes {
  readonly first: number;
  readonly last: number;
  /** When the latest of its points ends, which decides its window. */
  readonly end: number;
  points: number;
  batch: Batch | undefined;
  packed: Packed | undefined;
  /** Set once sending has begun. From then on it keeps its id and its points. */
  progress: Progress | undefined;
  /** It is not sent before this time, and takes in the batches that come until then. */
  dueAt = 0;
  /** Kept while it takes in batches, so that each costs only what is merged in. */
  merged: AggregateSet | undefined;

  constructor(
    { first, last }: Pushes,
    content: Batch | Packed,
    readonly id: string = randomUUID(),
  ) {
    this.first = first;
    this.last = last;
    if ('pieces' in content) {
      this.packed = content;
      this.end = content.end;
      this.points = content.pieces.reduce((sum, { points }) => sum + points, 0);
    } else {
      this.batch = content;
      this.end = latestEnd(content);
      this.points = content.aggregates.length;
    }
  }

  get pointsLeft(): number {
    return Math.max(0, this.points - (this.progress?.offset ?? 0));
  }

  get packedBytes(): number {
    return this.packed?.pieces.reduce((sum, { bytes }) => sum + bytes.length, 0) ?? 0;
  }

  get isHeldBack(): boolean {
    return this.dueAt > Date.now();
  }

  *pack(): Task {
    if (this.batch) this.packed ??= yield* pack(this.batch);
  }

  /** Packs it, and lets go of the plain batch. */
  *shrink(): Task {
    yield* this.pack();
    this.batch = undefined;
    this.merged = undefined;
  }

  *read(onUnreadable: OnUnreadable): Task<Stream> {
    return this.batch ?? (yield* openPacked(this.packed as Packed, onUnreadable));
  }

  /** Makes it ready for the courier. It takes in nothing more. */
  *open(onUnreadable: OnUnreadable): Task<Entry & Consignment> {
    this.dueAt = 0;
    this.merged = undefined;
    this.batch ??= yield* unpack(this.packed as Packed, onUnreadable);
    return this as Entry & Consignment;
  }

  handOver(points: number): void {
    this.points = points;
    this.batch = undefined;
  }
}

export function pointsLeft(entries: readonly Entry[]): number {
  return entries.reduce((sum, entry) => sum + entry.pointsLeft, 0);
}

export function packedBytes(entries: readonly Entry[]): number {
  return entries.reduce((sum, entry) => sum + entry.packedBytes, 0);
}
