// Time that stands still until the story moves it. The wall clock and the monotonic one move together, so the
// server sees no jump. No timer fires by itself: the story says when a writer reports and when the server wakes.
import timerPromises, { setImmediate as nextTurn } from 'node:timers/promises';

/** Waits until nothing is left to do but wait for a timer or a socket. */
async function idle() {
  do await nextTurn();
  while (process.getActiveResourcesInfo().some((kind) => kind === 'Immediate' || kind.startsWith('FSReq')));
}

export class Clock {
  #real = { setTimeout, setInterval, clearTimeout, clearInterval };
  #realNow = Date.now;
  #realSleep = timerPromises.setTimeout;
  #serverTimers = new Set();
  #isServersTurn = false;

  constructor(now) {
    this.now = now;
    Date.now = () => this.now;
    performance.now = () => this.now - now;
    globalThis.setTimeout = (fire, _, ...parameters) => this.#timer(() => fire(...parameters));
    globalThis.setInterval = () => this.#timer();
    globalThis.clearTimeout = globalThis.clearInterval = (timer) => this.#serverTimers.delete(timer);
    // The server sleeps like this within a job, to let requests in. The job must be over before the story goes on.
    timerPromises.setTimeout = () => nextTurn();
  }

  restore() {
    Object.assign(globalThis, this.#real);
    Date.now = this.#realNow;
    timerPromises.setTimeout = this.#realSleep;
    delete performance.now;
  }

  /** Runs an action of the server's, and all that follows from it. Timers that are set meanwhile are the server's. */
  async serversTurn(action) {
    await idle();
    this.#isServersTurn = true;
    const result = await action();
    await idle();
    this.#isServersTurn = false;
    return result;
  }

  /** Ends each of the server's pauses, and lets it work until it pauses again. */
  wakeServer() {
    const timers = [...this.#serverTimers];
    this.#serverTimers.clear();
    return this.serversTurn(() => {
      for (const { fire } of timers) fire();
    });
  }

  #timer(fire) {
    const timer = { fire, ref: () => timer, unref: () => timer, refresh: () => timer };
    if (this.#isServersTurn && fire) this.#serverTimers.add(timer);
    return timer;
  }
}
