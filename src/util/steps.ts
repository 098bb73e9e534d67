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

/** Waits for a turn of the event loop in which no other long work goes on. */
export function ownTurn(): Promise<void> {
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

const ITEMS_A_STEP = 2000;

/** By their keys, in the order of `Array.sort`, which would take 200,000 texts in one go. */
export function* sortedInSteps<Item>(
  items: Iterable<Item>,
  keyOf: (item: Item) => string = String,
): Steps<Item[]> {
  const all = [...items];
  if (all.length <= ITEMS_A_STEP) {
    yield;
    return all.sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : +(keyOf(a) > keyOf(b))));
  }
  const half = all.length >> 1;
  const left = yield* sortedInSteps(all.slice(0, half), keyOf);
  const right = yield* sortedInSteps(all.slice(half), keyOf);
  for (let at = 0, l = 0, r = 0; at < all.length; at++) {
    const isLeftNext = r === right.length || (l < left.length && keyOf(left[l]) <= keyOf(right[r]));
    all[at] = isLeftNext ? left[l++] : right[r++];
    if (at % ITEMS_A_STEP === 0) yield;
  }
  return all;
}
