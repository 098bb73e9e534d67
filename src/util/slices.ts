import { setImmediate } from 'node:timers/promises';

const SLICE_MILLIS = 2;
const ITEMS_A_CHECK = 16;

/** Visits every item, and lets the event loop run every 2 ms so that the host application goes on. */
export async function inSlices<T>(items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  let visited = 0;
  let pauseAt = performance.now() + SLICE_MILLIS;
  for (const item of items) {
    visit(item);
    if (++visited % ITEMS_A_CHECK === 0 && performance.now() >= pauseAt) {
      await setImmediate();
      pauseAt = performance.now() + SLICE_MILLIS;
    }
  }
}

export function* chunks<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}
