// Finds the moment at which a signal is about to end the process, and otherwise stays out of the way.
import { constants } from 'node:os';
import { keepInPlace, listenersOf, wrap } from './process';

/** What launchers end a process with. nodemon restarts it with SIGUSR2. */
const SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGTERM', 'SIGINT'] : ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR2'];

/** Marks the listeners of every copy of this package. */
const IS_OURS = Symbol.for('otel-sketch.isSignalListener');
const isTheirs = (listener: unknown): boolean => !(IS_OURS in Object(listener));

export interface SignalHooks {
  /** The process dies as soon as this returns. */
  beforeDeath(): void;
  /** The application has heard a signal, and decides by itself what follows. */
  onHeard(): void;
}

/** Returns the functions that stop watching. */
export function watchSignals({ beforeDeath, onHeard }: SignalHooks): (() => void)[] {
  const stops = new Map<NodeJS.Signals, () => void>();
  const isUnheard = (signal: NodeJS.Signals): boolean => !listenersOf(signal).some(isTheirs);
  const letDie = (signal: NodeJS.Signals): void => {
    // While we listen, the same signal from a launcher and from the terminal cannot cut the delivery short.
    beforeDeath();
    stops.get(signal)?.();
  };

  for (const signal of SIGNALS) {
    const listener = (_?: string, number?: number): void => {
      // Without a number it is `process.emit`, which ends no process. Deno gives none in any case.
      if (number === undefined && !process.versions.deno) return;
      if (isUnheard(signal)) {
        letDie(signal);
        process.kill(process.pid, signal);
      } else {
        onHeard();
      }
    };
    // In first place, it still sees the listeners that remove themselves.
    stops.set(signal, keepInPlace(signal, Object.assign(listener, { [IS_OURS]: true }), 'first'));
  }

  // A process that raises a signal for itself, as signal-exit and NestJS do after their cleanup, dies within that
  // call. `process.kill` ends in `_kill`, so this also sees callers that took the function before we were loaded.
  const stopKill = wrap('_kill', (kill, [pid, number]) => {
    const signal = SIGNALS.find((name) => constants.signals[name] === number);
    if (signal && Number(pid) === process.pid && isUnheard(signal)) letDie(signal);
    return kill();
  });
  return [...stops.values(), stopKill, ...hideListeners()];
}

/** Libraries count a signal's listeners to decide whether to add one, or whether to end the process. */
function hideListeners(): (() => void)[] {
  const isWatched = (event: unknown): event is NodeJS.Signals => SIGNALS.includes(event as NodeJS.Signals);
  const theirsAmong = (listeners: unknown): unknown[] => (listeners as unknown[]).filter(isTheirs);
  return [
    wrap('listeners', (list, [event]) => (isWatched(event) ? theirsAmong(list()) : list())),
    wrap('listenerCount', (count, [event, listener]) =>
      isWatched(event) && listener === undefined ? process.listeners(event).length : count(),
    ),
  ];
}
