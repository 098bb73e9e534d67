import { nextTurn, run, type Task } from './tasks';

const SLICE_MILLIS = 2;
const ITEMS_A_CHECK = 16;

/** Tells a long loop when to let the event loop run, which is every 2 ms, so that the host application goes on. */
export class Slices {
  private items = 0;
  private pauseAt = performance.now() + SLICE_MILLIS;

  /** Call it after each item, and `pause` if it says so. */
  isOver(): boolean {
    return ++this.items % ITEMS_A_CHECK === 0 && performance.now() >= this.pauseAt;
  }

  *pause(): Task {
    yield nextTurn();
    this.pauseAt = performance.now() + SLICE_MILLIS;
  }
}

/** Visits every item, in slices. */
export function inSlices<T>(items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  return run(visitAll(items, visit));
}

function* visitAll<T>(items: Iterable<T>, visit: (item: T) => void): Task {
  const slices = new Slices();
  for (const item of items) {
    visit(item);
    if (slices.isOver()) yield* slices.pause();
  }
}

export function* chunks<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}
