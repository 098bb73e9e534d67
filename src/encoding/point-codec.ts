// The statistics of one point within an encoded batch. See docs/formats.md.

import type { Measured } from '../aggregate/aggregate';
import type { Standings } from '../aggregate/writer';
import { readBins, writeBins } from '../sketch/bins-codec';
import type { Reader, Writer } from '../sketch/bytes';
import { readStatistics, writeStatistics } from '../sketch/encoding';
import { Sketch } from '../sketch/sketch';
import { expectNumber } from './expect';

// Bits 0 to 5 of a point's flags tell which of sum, sumSquares, min, max, first and last follow.
const COUNT = 1 << 6;
const SKETCH = 1 << 7;
/** The sketch's count, sum, min and max are not the point's, as when they are estimates. */
const OWN_STATISTICS = 1 << 8;
const EMPHASIS = 1 << 9;
const ESTIMATES = 1 << 10;
// From version 2 on.
const BOUNDS = 1 << 11;
const HAS_ENDED = 1 << 12;
const STANDINGS = 1 << 13;

const KNOWN_FLAGS = { 1: 2 * ESTIMATES - 1, 2: 2 * STANDINGS - 1 };

/** Of a batch, and of the points and the sketches in it. */
export type Version = 1 | 2;

export function writeMeasured(integers: Writer, floats: Writer, measured: Measured, version: Version): void {
  const { count, sum, sumSquares, min, max, first, last, sketch, emphasis, estimates } = measured;
  const { bounds, hasEnded, standings }: Measured = version === 1 ? {} : measured;
  const hasOwn =
    sketch && !(sketch.count === count && sketch.sum === sum && sketch.min === min && sketch.max === max);
  let flags = (count === undefined ? 0 : COUNT) | (sketch ? SKETCH : 0) | (hasOwn ? OWN_STATISTICS : 0);
  flags |= (emphasis ? EMPHASIS : 0) | (estimates ? ESTIMATES : 0);
  flags |= (bounds ? BOUNDS : 0) | (hasEnded ? HAS_ENDED : 0) | (standings ? STANDINGS : 0);
  [sum, sumSquares, min, max, first, last].forEach((value, bit) => {
    if (value === undefined) return;
    flags |= 1 << bit;
    floats.float(value);
  });
  integers.varint(flags);
  if (count !== undefined) integers.count(count);
  if (estimates) for (const value of [estimates.bot, estimates.top]) floats.float(value);
  if (bounds) for (const value of [bounds.low, bounds.high]) floats.float(value);
  if (standings) writeStandings(integers, floats, standings);
  if (hasOwn) writeStatistics(floats, sketch);
  if (sketch) writeBins(integers, sketch, version);
}

/** Standings are the server's own, so only a point that `isStored` may have them. */
export function readMeasured(
  integers: Reader,
  floats: Reader,
  version: Version,
  isStored: boolean,
): Measured {
  const flags = integers.varint();
  if (flags > KNOWN_FLAGS[version] || (flags & STANDINGS && !isStored))
    throw new Error('a point has unknown flags');
  const read = (): number => expectNumber(floats.float(), 'a statistic');
  const measured: Measured = {
    sum: flags & 1 ? read() : undefined,
    sumSquares: flags & 2 ? read() : undefined,
    min: flags & 4 ? read() : undefined,
    max: flags & 8 ? read() : undefined,
    first: flags & 16 ? read() : undefined,
    last: flags & 32 ? read() : undefined,
    count: flags & COUNT ? integers.count() : undefined,
    emphasis: flags & EMPHASIS ? true : undefined,
    estimates: flags & ESTIMATES ? { bot: read(), top: read() } : undefined,
    bounds: flags & BOUNDS ? { low: read(), high: read() } : undefined,
    hasEnded: flags & HAS_ENDED ? true : undefined,
    standings: flags & STANDINGS ? readStandings(integers, floats) : undefined,
    sketch: flags & SKETCH ? new Sketch() : undefined,
  };
  const { sketch } = measured;
  if (!sketch) return measured;
  if (flags & OWN_STATISTICS) readStatistics(floats, sketch);
  else {
    sketch.count = measured.count ?? NaN;
    sketch.sum = measured.sum ?? NaN;
    sketch.min = measured.min ?? NaN;
    sketch.max = measured.max ?? NaN;
  }
  readBins(integers, sketch, version);
  return measured;
}

// The flags of a standing.
const HAS_REPORT = 1;
const HAS_UNTIL = 2;
const HAS_END = 4;

function writeStandings(integers: Writer, floats: Writer, standings: Standings): void {
  integers.varint(standings.size);
  for (const [key, { report, endedAt }] of standings) {
    const until = report?.until;
    integers.varint(
      (report ? HAS_REPORT : 0) |
        (until === undefined ? 0 : HAS_UNTIL) |
        (endedAt === undefined ? 0 : HAS_END),
    );
    integers.varint(key);
    for (const value of [report?.value, report?.at, until, endedAt])
      if (value !== undefined) floats.float(value);
  }
}

function readStandings(integers: Reader, floats: Reader): Standings {
  const read = (): number => expectNumber(floats.float(), 'the standing of a writer');
  const standings: Standings = new Map();
  for (let left = integers.varint(); left > 0; left--) {
    const [flags, key] = [integers.varint(), integers.varint()];
    const report =
      flags & HAS_REPORT
        ? { value: read(), at: read(), until: flags & HAS_UNTIL ? read() : undefined }
        : undefined;
    standings.set(key, { report, endedAt: flags & HAS_END ? read() : undefined });
  }
  return standings;
}
