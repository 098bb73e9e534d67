// Finds the moment at which a signal is about to end the process, and otherwise stays out of the way.
import { constants } from 'node:os';
import { keepInPlace, listenersOf } from './listeners';

/** What launchers end a process with. nodemon restarts it with SIGUSR2. */
const SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGTERM', 'SIGINT'] : ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR2'];

export interface SignalHooks {
  /** The process dies as soon as this returns. */
  beforeDeath(): void;
  /** The application has heard a signal, and decides by itself what follows. */
  onHeard(): void;
}

/**
 * Our listener is the first, and removes itself before any other runs. So the application's listeners hear the
 * signal at once, and those that count listeners find the number that they expect. It does not come back after
 * that, since some count again when their cleanup is done. Returns a function that stops watching.
 */
export function watchSignals({ beforeDeath, onHeard }: SignalHooks): () => void {
  let isWatching = true;
  const stops = new Map<NodeJS.Signals, () => void>();
  const stop = (signal: NodeJS.Signals): void => {
    stops.get(signal)?.();
    stops.delete(signal);
  };
  const isUnheard = (signal: NodeJS.Signals): boolean =>
    listenersOf(signal).length === Number(stops.has(signal));

  for (const signal of SIGNALS) {
    const listener = (_?: string, number?: number): void => {
      // Without a number it is `process.emit`, which ends no process. Deno gives none in any case.
      if (number === undefined && !process.versions.deno) return;
      if (!isUnheard(signal)) {
        stop(signal);
        onHeard();
        return;
      }
      // While we listen, the same signal from a launcher and from the terminal cannot cut the delivery short.
      beforeDeath();
      stop(signal);
      process.kill(process.pid, signal);
    };
    stops.set(signal, keepInPlace(signal, listener, 'first'));
  }

  // A process that raises a signal for itself, as signal-exit and NestJS do after their cleanup, dies within that
  // call. `process.kill` ends in `_kill`, so this also sees callers that took the function before we were loaded.
  const kill: (pid: unknown, number: number) => unknown = Reflect.get(process, '_kill');
  const killLast: typeof kill = (pid, number) => {
    const signal = SIGNALS.find((name) => constants.signals[name] === number);
    if (isWatching && signal && Number(pid) === process.pid && isUnheard(signal)) {
      beforeDeath();
      stop(signal);
    }
    return kill.call(process, pid, number);
  };
  if (typeof kill === 'function') Reflect.set(process, '_kill', killLast);

  return () => {
    isWatching = false;
    for (const signal of SIGNALS) stop(signal);
    if (Reflect.get(process, '_kill') === killLast) Reflect.set(process, '_kill', kill);
  };
}
