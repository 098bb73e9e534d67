// What keeps queries from crowding out ingest: together they get a slice of each turn of the event loop, and
// bounded memory.
import { type Steps, sortedInSteps } from '../../util/steps';
import { clientGone } from '../http/long-answer';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';

const SLICE_MILLIS = 4;
/** A query that holds more than this share of its limits is large, and must wait for a place. */
const SMALL_SHARE = 1 / 32;

/** An estimate, in bytes. The bins of sketches are outside of the heap. */
export interface Memory {
  heap: number;
  bins: number;
}

export class TooLarge extends Refusal {
  constructor(what: string, advice: string) {
    super(422, 'QueryTooLarge', `The query ${what}: ${advice}`);
  }
}

export class OutOfRoom extends TooLarge {
  constructor(advice: string) {
    super('needs more memory than one query may take', advice);
  }
}

/** Shares time and memory among the queries of one server, each in the order in which they asked. */
export class Scheduler {
  private sliceEndsAt = 0;
  private readonly waitingForSlice: (() => void)[] = [];
  private freePlaces: number = LIMITS.largeQueriesAtOnce;
  private readonly waitingForPlace: (() => void)[] = [];

  get isSliceOver(): boolean {
    return performance.now() >= this.sliceEndsAt;
  }

  nextSlice(): Promise<void> {
    return new Promise((resume) => {
      if (this.waitingForSlice.push(resume) === 1) setImmediate(() => this.beginSlice());
    });
  }

  async takePlace(): Promise<void> {
    if (this.freePlaces > 0) this.freePlaces--;
    else await new Promise<void>((resume) => this.waitingForPlace.push(resume));
  }

  leavePlace(): void {
    const next = this.waitingForPlace.shift();
    if (next) next();
    else this.freePlaces++;
  }

  private beginSlice(): void {
    this.sliceEndsAt = performance.now() + SLICE_MILLIS;
    this.waitingForSlice.shift()?.();
    if (this.waitingForSlice.length > 0) setImmediate(() => this.beginSlice());
  }
}

/** The time and the memory that one query takes. It does one thing at a time. */
export class Effort {
  /** Whoever keeps something adds to this, and whoever lets it go takes it off or sets it back. */
  held: Memory = { heap: 0, bins: 0 };
  private hasPlace = false;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly isAbandoned: () => boolean,
  ) {}

  get isOverLimit(): boolean {
    return this.share > 1;
  }

  /** Whether `pause` would wait. A hot loop asks first, and so saves a promise for each item. */
  get mustPause(): boolean {
    return this.scheduler.isSliceOver || this.needsPlace;
  }

  /** Waits for as long as others come first. Throws once the client has gone. */
  async pause(): Promise<void> {
    if (this.needsPlace) {
      await this.scheduler.takePlace();
      this.hasPlace = true;
    }
    if (this.scheduler.isSliceOver) await this.scheduler.nextSlice();
    if (this.isAbandoned()) throw clientGone();
  }

  async each<Item>(items: Iterable<Item>, visit: (item: Item) => void): Promise<void> {
    for (const item of items) {
      visit(item);
      if (this.mustPause) await this.pause();
    }
  }

  async take<Result>(steps: Steps<Result>): Promise<Result> {
    for (let step = steps.next(); ; step = steps.next()) {
      if (step.done) return step.value;
      if (this.mustPause) await this.pause();
    }
  }

  sorted(texts: Iterable<string>): Promise<string[]> {
    return this.take(sortedInSteps(texts));
  }

  end(): void {
    if (this.hasPlace) this.scheduler.leavePlace();
    this.hasPlace = false;
  }

  private get share(): number {
    return Math.max(this.held.heap / LIMITS.queryHeapBytes, this.held.bins / LIMITS.queryBinBytes);
  }

  private get needsPlace(): boolean {
    return !this.hasPlace && this.share > SMALL_SHARE;
  }
}
