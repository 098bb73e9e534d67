// Long work of the server, cut up so that requests do not wait for one another.

/** Work that yields wherever it may be paused. It waits for nothing, so it can also be done at once. */
export type Steps<T = void> = Generator<void, T, void>;

/** For loops over points, where a pause after each would cost as much as the work. */
export const POINTS_A_STEP = 8;

const SLICE_MILLIS = 5;

/** One of them goes on in each turn of the event loop, so that a turn is short however many there are. */
const paused: (() => void)[] = [];

function resumeNext(): void {
  paused.shift()?.();
  if (paused.length > 0) setImmediate(resumeNext);
}

function ownTurn(): Promise<void> {
  return new Promise((resume) => {
    if (paused.push(resume) === 1) setImmediate(resumeNext);
  });
}

/** Does the work in slices of 5 ms. The first one starts at once. */
export async function inTurns<T>(steps: Steps<T>): Promise<T> {
  for (let pauseAt = performance.now() + SLICE_MILLIS; ; ) {
    const step = steps.next();
    if (step.done) return step.value;
    if (performance.now() < pauseAt) continue;
    await ownTurn();
    pauseAt = performance.now() + SLICE_MILLIS;
  }
}

export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

const TEXTS_A_STEP = 2000;

/** In the order of `Array.sort`, which would take 200,000 texts in one go. */
export function* sortedInSteps(texts: Iterable<string>): Steps<string[]> {
  const all = [...texts];
  if (all.length <= TEXTS_A_STEP) return all.sort();
  const half = all.length >> 1;
  const [left, right] = [yield* sortedInSteps(all.slice(0, half)), yield* sortedInSteps(all.slice(half))];
  for (let at = 0, l = 0, r = 0; at < all.length; at++) {
    all[at] = r === right.length || (l < left.length && left[l] <= right[r]) ? left[l++] : right[r++];
    if (at % TEXTS_A_STEP === 0) yield;
  }
  return all;
}
