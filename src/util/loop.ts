// What tasks wait on. Usually that is Node's event loop. When the process ends there is none any more, and
// `block` runs the same steps and timers by hand.

type Step = () => void;

interface Timer {
  /** By `realNow`. */
  dueAt: number;
  fire: Step;
}

/** Taken at the start, since a test may leave the global clock frozen. */
const realNow = performance.now.bind(performance);

const steps: Step[] = [];
const timers = new Set<Timer>();
const takeOvers = new Set<Step>();
let areStepsScheduled = false;
let blockedUntil: number | undefined;

function runSteps(): void {
  areStepsScheduled = false;
  for (let step = steps.shift(); step; step = steps.shift()) step();
}

/** Runs a step after the current one, as a promise would. */
export function soon(step: Step): void {
  steps.push(step);
  if (!areStepsScheduled) void Promise.resolve().then(runSteps);
  areStepsScheduled = true;
}

/** Runs a step after a time; for 0, in the next turn. The returned function calls that off. */
export function later(step: Step, millis: number, keepsAlive = false): () => void {
  const fire = (): void => {
    cancel();
    step();
  };
  const timer = { dueAt: realNow() + millis, fire };
  const immediate = millis === 0 ? setImmediate(fire) : undefined;
  const timeout = millis === 0 ? undefined : setTimeout(fire, millis);
  // An immediate that is not referenced would wait until something else wakes the loop.
  if (!keepsAlive) timeout?.unref();
  timers.add(timer);
  function cancel(): void {
    timers.delete(timer);
    clearImmediate(immediate);
    clearTimeout(timeout);
  }
  return cancel;
}

export function isBlocking(): boolean {
  return blockedUntil !== undefined;
}

/** How much longer the event loop may stay blocked; 0 while it runs. */
export function blockedMillis(): number {
  return Math.max(0, (blockedUntil ?? 0) - realNow());
}

/** For work that only the event loop can finish: `takeOver` runs if it stops first. Returns a way to call that off. */
export function onBlock(takeOver: Step): () => void {
  takeOvers.add(takeOver);
  return () => takeOvers.delete(takeOver);
}

/** What brings news from outside while the event loop is blocked. */
export interface Outside {
  /** Sleeps until there is news, at most for this time. */
  sleep(millis: number): void;
  /** Fails whatever has no answer yet. */
  abandon(): void;
}

/** Runs tasks without the event loop, until `isDone` or for at most `millis`. */
export function block(isDone: () => boolean, millis: number, outside: Outside, begin: Step): void {
  const deadline = realNow() + millis;
  blockedUntil = deadline;
  try {
    for (const takeOver of [...takeOvers]) {
      takeOvers.delete(takeOver);
      takeOver();
    }
    begin();
    for (runSteps(); !isDone() && realNow() < deadline; runSteps()) {
      const wakeAt = [...timers].reduce((soonest, { dueAt }) => Math.min(soonest, dueAt), deadline);
      outside.sleep(Math.max(0, wakeAt - realNow()));
      runSteps();
      for (const timer of [...timers]) if (timers.has(timer) && timer.dueAt <= realNow()) timer.fire();
    }
  } finally {
    outside.abandon();
    runSteps();
    blockedUntil = undefined;
  }
}
