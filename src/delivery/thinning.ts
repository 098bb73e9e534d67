// Which waiting batches merge when too much waits. docs/delivery.md gives the rule to users.

import { type Entry, packedBytes } from './entry';

/** For one writer. That is 2 hours in minutes, 10 hours in 5-minute windows, or 5 days in hours. */
const MAX_BATCHES = 120;
/** For one sink. That is a day of 10,000 busy histograms in hours. */
export const MAX_PACKED_BYTES = 56 * 1024 * 1024;

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
/** The first three are the server's. Each divides the next, so a merged batch lies within one of every longer window. */
const WINDOWS = [MINUTE, 5 * MINUTE, HOUR, 2 * HOUR, 6 * HOUR, 24 * HOUR];

/** One writer's waiting batches, oldest first. Those of two writers never merge. */
export type Line = Entry[];

/** Neighbours in a line that are to become one batch. */
export interface Run {
  line: Line;
  entries: Entry[];
}

/**
 * What to merge next, if too much waits: the oldest batches that share a window of the shortest length that any share.
 * So nothing goes into hours while there are minutes left to merge, and the choice needs no memory of earlier ones.
 */
export function nextRun(
  lines: Line[],
  maxBytes: number,
  mayMerge: (entry: Entry) => boolean,
): Run | undefined {
  const crowded =
    packedBytes(lines.flat()) > maxBytes ? lines : lines.filter((line) => line.length > MAX_BATCHES);
  for (const length of WINDOWS) {
    const run = oldestRun(crowded, mayMerge, (entry) => windowOf(entry, length));
    if (run) return run;
  }
  // Each batch has a day to itself.
  const rest = oldestRun(crowded, mayMerge, () => 0);
  return rest && { line: rest.line, entries: rest.entries.slice(0, 2) };
}

/** As at the server, what ends exactly on a boundary belongs to the window before it. */
function windowOf({ end }: Entry, length: number): number {
  return Math.ceil(end / length);
}

function oldestRun(
  lines: Line[],
  mayMerge: (entry: Entry) => boolean,
  groupOf: (entry: Entry) => number,
): Run | undefined {
  for (const line of lines) {
    let entries: Entry[] = [];
    // The first of a line may have been sent, even if the spool could not note that.
    for (const entry of line.slice(1)) {
      const isFree = mayMerge(entry);
      if (isFree && entries.length > 0 && groupOf(entry) === groupOf(entries[0])) entries.push(entry);
      else if (entries.length > 1) break;
      else entries = isFree ? [entry] : [];
    }
    if (entries.length > 1) return { line, entries };
  }
  return undefined;
}
