/** The promise's value, or `late()`'s once the time is up. The timer holds the process only if asked to. */
export async function within<T>(
  promise: Promise<T>,
  millis: number,
  late: () => T | Promise<T>,
  keepsAlive = false,
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  const timeUp = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, millis);
    if (!keepsAlive) timer.unref();
  });
  try {
    return await Promise.race([promise, timeUp.then(late)]);
  } finally {
    clearTimeout(timer);
  }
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
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, millis).unref();
      this.wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}

/** Runs tasks one after another. A task that fails rejects its own promise only. */
export class Serial {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => {});
    return result;
  }
}
