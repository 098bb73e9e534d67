// The statistics of one point within an encoded batch. See docs/formats.md.

import type { Measured } from '../aggregate/aggregate';
import type { Reader, Writer } from '../sketch/bytes';
import { readBins, readStatistics, writeBins, writeStatistics } from '../sketch/encoding';
import { Sketch } from '../sketch/sketch';
import { expectNumber } from './expect';

// Bits 0 to 5 of a point's flags tell which of sum, sumSquares, min, max, first and last follow.
const COUNT = 1 << 6;
const SKETCH = 1 << 7;
/** The sketch's count, sum, min and max are not the point's, as when they are estimates. */
const OWN_STATISTICS = 1 << 8;
const EMPHASIS = 1 << 9;
const ESTIMATES = 1 << 10;

export function writeMeasured(integers: Writer, floats: Writer, measured: Measured): void {
  const { count, sum, sumSquares, min, max, first, last, sketch, emphasis, estimates } = measured;
  const hasOwn =
    sketch && !(sketch.count === count && sketch.sum === sum && sketch.min === min && sketch.max === max);
  let flags = (count === undefined ? 0 : COUNT) | (sketch ? SKETCH : 0) | (hasOwn ? OWN_STATISTICS : 0);
  flags |= (emphasis ? EMPHASIS : 0) | (estimates ? ESTIMATES : 0);
  [sum, sumSquares, min, max, first, last].forEach((value, bit) => {
    if (value === undefined) return;
    flags |= 1 << bit;
    floats.float(value);
  });
  integers.varint(flags);
  if (count !== undefined) integers.count(count);
  if (estimates) for (const value of [estimates.bot, estimates.top]) floats.float(value);
  if (hasOwn) writeStatistics(floats, sketch);
  if (sketch) writeBins(integers, sketch);
}

export function readMeasured(integers: Reader, floats: Reader): Measured {
  const flags = integers.varint();
  if (flags >= 2 * ESTIMATES) throw new Error('a point has unknown flags');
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
  readBins(integers, sketch);
  return measured;
}
