import { Deferred, type Task, wait } from '../util/tasks';
import type { Pushes } from './entry';
import type { Failure } from './failure';
import { within } from './time';

/**
 * - `export` takes things as they come: it does not hurry, and ends at the first failure.
 * - `flush` sends what is held back, and tries until its deadline.
 * - `hurry` is a flush that nobody waits for, and does not hold the process.
 * - `shutdown` is a flush that need not go on trying once the spool has the data.
 * - `exit` is a shutdown that does not wait for heartbeats.
 */
export type Patience = 'export' | 'flush' | 'hurry' | 'shutdown' | 'exit';

/** What the waiters need to know of their outbox. */
export interface Outlook {
  /** Whether nothing up to this push is left that one with such patience would wait for. */
  isThrough(push: number, patience: Patience): boolean;
  isSpooledUpTo(push: number): boolean;
  /** The backend asked not to be called before this time, by `performance.now()`. */
  notBefore(): number;
  /** Says how much is undelivered for this cause, unless nothing is. */
  undelivered(cause: string): string | undefined;
}

interface Waiter extends Pushes {
  patience: Patience;
  deadline: number;
  /** Why not all of its pushes were delivered, if they were not. */
  problem: Deferred<string | undefined>;
}

const isFinal = (patience: Patience): boolean => patience === 'shutdown' || patience === 'exit';

/** Those who wait for an outbox's deliveries, and when each of them has its answer. */
export class Waiters {
  private readonly all = new Set<Waiter>();
  private lastLoss: { push: number; message: string } | undefined;

  constructor(private readonly outlook: Outlook) {}

  get isFlushing(): boolean {
    return [...this.all].some(({ patience }) => patience !== 'export');
  }

  /** Whether the process or its exporter is about to end. */
  get isEnding(): boolean {
    return [...this.all].some(({ patience }) => isFinal(patience));
  }

  /** Calls `begin` once it counts as waiting. When the time is up, it gives `lateCause` as the cause. */
  *wait(
    pushes: Pushes,
    patience: Patience,
    millis: number,
    begin: () => void,
    lateCause: () => string,
  ): Task<string | undefined> {
    const problem = new Deferred<string | undefined>();
    const waiter = { ...pushes, patience, deadline: performance.now() + millis, problem };
    this.all.add(waiter);
    begin();
    const late = (): string | undefined => this.outlook.undelivered(lateCause());
    try {
      return yield* wait(within(problem.promise, millis, late, patience !== 'hurry'));
    } finally {
      this.all.delete(waiter);
    }
  }

  /** Whoever waits for this push, or an earlier one, will hear of the loss. */
  noteLoss(push: number, message: string): void {
    this.lastLoss = { push, message };
  }

  /** Answers those whose pushes are through, and those who will not wait out this failure. */
  settle(failure?: Failure): void {
    const { outlook, lastLoss } = this;
    for (const waiter of this.all) {
      if (outlook.isThrough(waiter.last, waiter.patience)) {
        waiter.problem.resolve(lastLoss && lastLoss.push >= waiter.first ? lastLoss.message : undefined);
      } else if (failure && this.givesUp(waiter, failure)) {
        const problem = outlook.undelivered(failure.message);
        if (problem) waiter.problem.resolve(problem);
      }
    }
  }

  dismiss(cause: string): void {
    for (const { problem } of this.all) problem.resolve(this.outlook.undelivered(cause));
  }

  private givesUp({ patience, last, deadline }: Waiter, failure: Failure): boolean {
    const isHopeless = failure.kind === 'credential' || this.outlook.notBefore() > deadline;
    return patience === 'export' || isHopeless || (isFinal(patience) && this.outlook.isSpooledUpTo(last));
  }
}
