// Asynchronous work that can also be finished while the process ends, when no `await` returns any more.
//
// A task is a generator in place of an async function: `yield promise` is `await promise`, and
// `yield* wait(promise)` also gives its value. The promises that are made here are real ones, but their
// outcome is noted on the side, where a task can read it without the event loop.
import { isBlocking, later, onBlock, soon } from './loop';

export type Task<T = void> = Generator<PromiseLike<unknown> | undefined, T, unknown>;

export type Outcome<T = unknown> = { isOk: true; value: T } | { isOk: false; error: unknown };

/** Thrown into a task that waits for a promise from elsewhere, once that can no longer settle. */
export class Interrupted extends Error {
  constructor() {
    super('the process is ending');
  }
}

const deferreds = new WeakMap<object, Deferred<unknown>>();

/** A promise that tasks can wait for, and the means to settle it. Only the first outcome counts. */
export class Deferred<T = void> {
  readonly promise: Promise<T>;
  outcome: Outcome | undefined;
  private listeners: ((outcome: Outcome) => void)[] = [];
  private settlePromise!: (outcome: Outcome) => void;

  constructor() {
    this.promise = new Promise((resolve, reject) => {
      this.settlePromise = (outcome) => (outcome.isOk ? resolve(outcome.value as T) : reject(outcome.error));
    });
    deferreds.set(this.promise, this);
  }

  resolve(value: T): void {
    this.settle({ isOk: true, value });
  }

  reject(error: unknown): void {
    this.settle({ isOk: false, error });
  }

  settle(outcome: Outcome): void {
    if (this.outcome) return;
    this.outcome = outcome;
    this.settlePromise(outcome);
    for (const listener of this.listeners.splice(0)) this.listen(listener);
  }

  listen(listener: (outcome: Outcome) => void): void {
    const { outcome } = this;
    if (outcome) soon(() => listener(outcome));
    else this.listeners.push(listener);
  }
}

export function isPromise(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/** Whether this is a promise from elsewhere, which needs the event loop. */
export function isForeign(value: unknown): value is PromiseLike<unknown> {
  return isPromise(value) && !deferreds.has(value);
}

/** Calls `listener` once, with the outcome of a promise or with any other value. */
export function whenSettled(value: unknown, listener: (outcome: Outcome) => void): void {
  if (!isPromise(value)) {
    soon(() => listener({ isOk: true, value }));
    return;
  }
  const ours = deferreds.get(value);
  // The listener handles the rejection, which Node cannot know.
  ours?.promise.catch(() => {});
  (ours ?? follow(value)).listen(listener);
}

function follow(foreign: PromiseLike<unknown>): Deferred<unknown> {
  const deferred = new Deferred<unknown>();
  deferred.promise.catch(() => {});
  const interrupt = (): void => deferred.reject(new Interrupted());
  if (isBlocking()) interrupt();
  else deferred.listen(onBlock(interrupt));
  Promise.resolve(foreign).then(
    (value) => deferred.resolve(value),
    (error) => deferred.reject(error),
  );
  return deferred;
}

/** Starts a task, as a call starts an async function. */
export function run<T>(task: Task<T>): Promise<T> {
  const result = new Deferred<T>();
  const resume = (outcome: Outcome): void => {
    try {
      const next = outcome.isOk ? task.next(outcome.value) : task.throw(outcome.error);
      if (next.done) result.resolve(next.value);
      else whenSettled(next.value, resume);
    } catch (error) {
      result.reject(error);
    }
  };
  resume({ isOk: true, value: undefined });
  return result.promise;
}

export function* wait<T>(value: T | PromiseLike<T>): Task<T> {
  return isPromise(value) ? ((yield value) as T) : (value as T);
}

/** Waits for each, so that one that fails cuts no other short. */
export function* allSettled<T>(values: readonly (T | PromiseLike<T>)[]): Task<Outcome<T>[]> {
  const pending = values.map((value) => {
    const outcome = new Deferred<Outcome<T>>();
    whenSettled(value, (settled) => outcome.resolve(settled as Outcome<T>));
    return outcome.promise;
  });
  const outcomes: Outcome<T>[] = [];
  for (const outcome of pending) outcomes.push(yield* wait(outcome));
  return outcomes;
}

/** Runs a task, but drops it at its next wait once `isCalledOff`, and then gives undefined. Its `finally` is not run. */
export function* unless<T>(isCalledOff: () => boolean, task: Task<T>): Task<T | undefined> {
  let outcome: Outcome = { isOk: true, value: undefined };
  while (!isCalledOff()) {
    const next: ReturnType<Task<T>['next']> = outcome.isOk
      ? task.next(outcome.value)
      : task.throw(outcome.error);
    if (next.done) return next.value;
    [outcome] = yield* allSettled([next.value]);
  }
  return undefined;
}

/** Lets the event loop turn once. */
export function nextTurn(): Promise<void> {
  const turn = new Deferred();
  later(() => turn.resolve(), 0);
  return turn.promise;
}

/** Work for the thread pool. Without the event loop it is done on this thread, so it must bear being repeated. */
export function inThreadPool<T>(start: () => Promise<T>, doNow: () => T): Promise<T> {
  function* either(): Task<T> {
    try {
      if (!isBlocking()) return yield* wait(start());
    } catch (error) {
      if (!(error instanceof Interrupted)) throw error;
    }
    return doNow();
  }
  return run(either());
}
