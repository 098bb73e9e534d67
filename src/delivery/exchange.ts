import { isBlocking } from '../util/loop';
import { Interrupted, run, type Task, wait } from '../util/tasks';
import { untraced } from './api-globals';
import { CutOff, networkFailure } from './failure';
import type { Errand, HttpAnswer, Trip } from './wire/errand';

/**
 * Carries out one request: by `here` while the event loop runs, and otherwise in a worker thread. Rejects with a
 * `Failure` that says whether the request may have arrived.
 */
export function exchange<Kind extends Errand, Answer extends HttpAnswer | undefined>(
  errand: Kind,
  destination: string,
  signal: AbortSignal,
  here: (errand: Kind, trip: Trip) => Promise<Answer>,
): Promise<Answer> {
  let [sentHere, sentByWorker] = [0, 0];

  function* inEitherThread(): Task<Answer> {
    signal.throwIfAborted();
    if (!isBlocking()) {
      const stop = new AbortController();
      signal.addEventListener('abort', () => stop.abort(signal.reason));
      try {
        const trip: Trip = { signal: stop.signal, onSent: (parts) => (sentHere = parts) };
        return yield* wait(untraced(() => here(errand, trip)));
      } catch (error) {
        if (!(error instanceof Interrupted)) throw error;
        stop.abort(error);
        // Only the courier knows whether a request may be sent twice.
        if (sentHere > 0 && errand.kind !== 'udp') throw new CutOff(destination);
      }
    }
    const rest = errand.kind === 'udp' ? { ...errand, datagrams: errand.datagrams.slice(sentHere) } : errand;
    const { messenger }: typeof import('./ending/messenger') = require('./ending/messenger');
    return (yield messenger.send(rest, { signal, onSent: (parts) => (sentByWorker = parts) })) as Answer;
  }

  function* explained(): Task<Answer> {
    try {
      return yield* inEitherThread();
    } catch (error) {
      if (error instanceof CutOff) throw error;
      throw networkFailure(signal.reason ?? error, destination, sentHere + sentByWorker > 0);
    }
  }
  return run(explained());
}
