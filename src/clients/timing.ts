/** Calls `work`, and gives `record` the milliseconds until it returned, threw, or its promise settled. */
export function timed<Result>(work: () => Result, record: (millis: number) => void): Result {
  const began = performance.now();
  const stop = (): void => record(performance.now() - began);
  let isPending = false;
  try {
    const result = work();
    if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') return result;
    isPending = true;
    // A new promise, so that a rejection which nobody handles is still reported.
    return Promise.resolve(result).finally(stop) as Result;
  } finally {
    if (!isPending) stop();
  }
}
