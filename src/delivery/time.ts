import { later } from '../util/loop';
import { Deferred, run, type Task, whenSettled } from '../util/tasks';

/** Node runs a longer timer at once. */
export const MAX_TIMER_MILLIS = 2 ** 31 - 1;

/** The promise's value, or `late()`'s once the time is up. The timer holds the process only if asked to. */
export function within<T>(
  promise: PromiseLike<T>,
  millis: number,
  late: () => T,
  keepsAlive = false,
): Promise<T> {
  const result = new Deferred<T>();
  const giveUp = (): void => {
    try {
      result.resolve(late());
    } catch (error) {
      result.reject(error);
    }
  };
  const cancel = later(giveUp, Math.max(millis, 1), keepsAlive);
  whenSettled(promise, (outcome) => {
    cancel();
    result.settle(outcome);
  });
  return result.promise;
}

/** Runs a request outside an outbox: aborts it when the time is up, and holds the process until it ends. */
export async function withTimeout<T>(millis: number, call: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const running = new AbortController();
  const timer = setTimeout(() => running.abort(new Error(`no answer within ${millis} ms`)), millis);
  return call(running.signal).finally(() => clearTimeout(timer));
}

/** A sleep that can be cut short, and does not hold the process. One sleeper at a time. */
export class Nap {
  wake: () => void = () => {};

  take(millis: number): Promise<void> {
    const woken = new Deferred();
    const cancel = later(() => woken.resolve(), Math.max(millis, 1));
    this.wake = () => {
      cancel();
      woken.resolve();
    };
    return woken.promise;
  }
}

/** Runs tasks one after another. A task that fails rejects its own promise only. */
export class Serial {
  private last: Promise<void> | undefined;

  run<T>(task: Task<T>): Promise<T> {
    const before = this.last;
    const done = new Deferred();
    this.last = done.promise;
    function* inTurn(): Task<T> {
      yield before;
      try {
        return yield* task;
      } finally {
        done.resolve();
      }
    }
    return run(inTurn());
  }

  /** Resolves once the tasks that were given so far have ended. */
  get idle(): Promise<void> | undefined {
    return this.last;
  }
}
