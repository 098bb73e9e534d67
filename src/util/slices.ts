import { nextTurn, run, type Task } from './tasks';

const SLICE_MILLIS = 2;
const ITEMS_A_CHECK = 16;

/** Visits every item, and lets the event loop run every 2 ms so that the host application goes on. */
export function inSlices<T>(items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  return run(visitAll(items, visit));
}

function* visitAll<T>(items: Iterable<T>, visit: (item: T) => void): Task {
  let visited = 0;
  let pauseAt = performance.now() + SLICE_MILLIS;
  for (const item of items) {
    visit(item);
    if (++visited % ITEMS_A_CHECK === 0 && performance.now() >= pauseAt) {
      yield nextTurn();
      pauseAt = performance.now() + SLICE_MILLIS;
    }
  }
}

export function* chunks<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}
