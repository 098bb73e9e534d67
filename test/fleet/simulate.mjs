// Plays one seed's story to the real fleet and to the model, and compares them.
import { clearTimeout, setTimeout } from 'node:timers';
import '../support/harness.mjs';
import { Server, Writer } from './actors.mjs';
import { Clock } from './clock.mjs';
import { compareForwarded, compareQueries } from './compare.mjs';
import { Model, openWindowAt } from './model.mjs';
import { Network } from './network.mjs';
import { drawStory, tell } from './scenario.mjs';

/** Long enough for the last window to close. */
const AFTERMATH_MILLIS = 6 * 60_000;
/** Of real time. No timeout fires on the story's clock, so what would wait for one waits for ever. */
const STUCK_MILLIS = 120_000;

class Simulation {
  #writers = new Map();
  #openWindow;

  constructor(story) {
    this.story = story;
    this.clock = new Clock(story.events[0].at);
    this.network = new Network();
    this.server = new Server(story, this.network, this.clock);
    this.model = new Model(story);
  }

  async play() {
    const { story, clock, server, model } = this;
    await this.network.listen();
    for (const event of story.events) {
      // Old writers have started long before the server does.
      if (event.at >= story.from && this.#openWindow === undefined) await this.#startServer(story.from);
      clock.now = event.at;
      await this.#act(event);
      model.follow(event);
    }
    clock.now += AFTERMATH_MILLIS;
    // A window that closes in one round of the server's is forwarded in the next.
    await server.work();
    await server.work();
    await compareQueries(story, server, model, clock.now);
    compareForwarded(story, server, model);
  }

  async #act(event) {
    const { story, server, network } = this;
    if (server.isUp && event.fate && event.fate !== 'refused') await this.#closeWindows();
    switch (event.type) {
      case 'start':
        return this.#writers.set(
          event.writer,
          new Writer(story.writers[event.writer], story.instruments, network),
        );
      case 'fold':
        this.#openWindow = openWindowAt(event.at);
        return server.work();
      case 'query':
        return compareQueries(story, server, this.model, event.at);
      case 'stopServer':
        return server.stop();
      case 'startServer':
        return this.#startServer(event.at);
      case 'stopBackend':
      case 'startBackend':
        server.isBackendUp = event.type === 'startBackend';
        return;
      default:
        return this.#writers.get(event.writer)[event.type](event);
    }
  }

  #startServer(at) {
    this.clock.now = at;
    this.#openWindow = openWindowAt(at);
    return this.server.start();
  }

  /** A real server wakes each second. Only whether a window has closed before the next report comes can be seen. */
  async #closeWindows() {
    if (this.#openWindow === openWindowAt(this.clock.now)) return;
    this.#openWindow = openWindowAt(this.clock.now);
    await this.server.work();
  }

  async end() {
    try {
      await this.server.remove();
    } finally {
      this.network.close();
      this.clock.restore();
    }
  }
}

/** Rejects with the seed, the disagreement and the story that led to it. */
export async function simulate(seed) {
  const story = drawStory(seed);
  const simulation = new Simulation(story);
  let watchdog;
  const stuck = new Promise((_, reject) => {
    watchdog = setTimeout(() => reject(new Error('it is stuck at the last event')), STUCK_MILLIS);
  });
  try {
    await Promise.race([simulation.play(), stuck]);
  } catch (cause) {
    const lines = [
      `seed ${seed}: ${cause.instrument ? cause.message : cause.stack}`,
      tell(story, simulation.clock.now, cause.instrument),
      `To play it again: npm run test:fleet -- 1 ${seed}`,
    ];
    throw new Error(lines.join('\n'));
  } finally {
    clearTimeout(watchdog);
    await simulation.end();
  }
}
