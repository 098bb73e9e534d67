import { isMainThread } from 'node:worker_threads';

/** Runs `flush`, which must not reject, when the process ends by itself or by a signal. It then ends as it would have. */
export function flushBeforeExit(flush: () => Promise<void>): void {
  process.once('beforeExit', flush);
  if (isMainThread) for (const signal of ['SIGTERM', 'SIGINT'] as const) holdSignal(signal, flush);
}

/**
 * The application's own listener may exit at once, so it must not hear the signal before the flush is
 * over. Node gives a listener no way to hold up the others; `process.emit` is where they all start.
 */
function holdSignal(signal: NodeJS.Signals, flush: () => Promise<void>): void {
  const emit = process.emit;
  let isHolding = true;
  const hold = (mayBeHeard: boolean): true => {
    isHolding = false;
    process.off(signal, listener);
    const wasHeard = mayBeHeard && process.listenerCount(signal) > 0;
    void flush().then(() => {
      if (!wasHeard && !process.emit(signal, signal)) process.kill(process.pid, signal);
    });
    return true;
  };
  // Node calls the `emit` that it found when the first listener was added, which may have been before us.
  const listener = (): true => hold(true);
  process.emit = function (this: NodeJS.Process, ...event: unknown[]) {
    return isHolding && event[0] === signal ? hold(false) : Reflect.apply(emit, this, event);
  } as typeof process.emit;
  process.prependListener(signal, listener);
}
