// The statistics of one point within an encoded batch. See docs/formats.md.

import type { Measured } from '../aggregate/aggregate';
import { listed, listedValuesOf, MAX_LISTED } from '../aggregate/listed';
import type { Standings } from '../aggregate/writer';
import { readBins, skipBins, writeBins } from '../sketch/bins-codec';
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
/** The values themselves stand in place of the statistics, the count and the sketch. */
const LISTED = 1 << 14;
/** The values or the six statistics are whole numbers, and so among the integers. */
const WHOLE = 1 << 15;

const KNOWN_FLAGS = { 1: 2 * ESTIMATES - 1, 2: 2 * WHOLE - 1 };

const NOTHING: Measured = {};

/** Of a batch, and of the points and the sketches in it. */
export type Version = 1 | 2;

export function writeMeasured(integers: Writer, floats: Writer, measured: Measured, version: Version): void {
  const { count, sum, min, max, sketch, emphasis, estimates } = measured;
  const { bounds, hasEnded, standings } = version === 1 ? NOTHING : measured;
  let flags = (emphasis ? EMPHASIS : 0) | (estimates ? ESTIMATES : 0);
  flags |= (bounds ? BOUNDS : 0) | (hasEnded ? HAS_ENDED : 0) | (standings ? STANDINGS : 0);

  const values = version === 1 ? undefined : listedValuesOf(measured);
  if (values) {
    writeListed(integers, floats, values, values.length, flags);
  } else {
    const hasOwn =
      sketch && !(sketch.count === count && sketch.sum === sum && sketch.min === min && sketch.max === max);
    flags |= (count === undefined ? 0 : COUNT) | (sketch ? SKETCH : 0) | (hasOwn ? OWN_STATISTICS : 0);
    const present = gatherStatistics(measured);
    let areWhole = version !== 1;
    for (let bit = 0; bit < statistics.length; bit++) areWhole &&= isWhole(statistics[bit]);
    integers.varint(flags | present | (areWhole ? WHOLE : 0));
    for (let bit = 0; bit < statistics.length; bit++) {
      if (!(present & (1 << bit))) continue;
      if (areWhole) integers.varint(statistics[bit]);
      else floats.float(statistics[bit]);
    }
    if (count !== undefined) integers.count(count);
  }

  if (estimates) for (const value of [estimates.bot, estimates.top]) floats.float(value);
  if (bounds) for (const value of [bounds.low, bounds.high]) floats.float(value);
  if (standings) writeStandings(integers, floats, standings);
  if (sketch && flags & OWN_STATISTICS) writeStatistics(floats, sketch);
  if (sketch && flags & SKETCH) writeBins(integers, sketch, version);
}

/** Those of the point that is being written, in the order of their flags. One that it lacks is 0. */
const statistics = new Float64Array(6);

/** Fills `statistics`, and gives the flags of those that the point has. */
function gatherStatistics({ sum, sumSquares, min, max, first, last }: Measured): number {
  return (
    gather(0, sum) |
    gather(1, sumSquares) |
    gather(2, min) |
    gather(3, max) |
    gather(4, first) |
    gather(5, last)
  );
}

function gather(bit: number, statistic: number | undefined): number {
  statistics[bit] = statistic ?? 0;
  return statistic === undefined ? 0 : 1 << bit;
}

/** The first `count` values, as a whole point or as the start of one with these other flags. */
export function writeListed(
  integers: Writer,
  floats: Writer,
  values: ArrayLike<number>,
  count: number,
  flags: number,
): void {
  let areWhole = true;
  for (let at = 0; at < count; at++) areWhole &&= isWhole(values[at]);
  integers.varint(flags | LISTED | (areWhole ? WHOLE : 0));
  integers.varint(count);
  for (let at = 0; at < count; at++) {
    if (areWhole) integers.varint(values[at]);
    else floats.float(values[at]);
  }
}

/** Whether a varint gives it back. It would not give -0. */
function isWhole(number: number): boolean {
  return Number.isSafeInteger(number) && 1 / number > 0;
}

/** Standings are the server's own, so only a point that `isStored` may have them. */
export function readMeasured(
  integers: Reader,
  floats: Reader,
  version: Version,
  isStored: boolean,
  needsSketch = true,
): Measured {
  const flags = integers.varint();
  if (flags > KNOWN_FLAGS[version] || (flags & STANDINGS && !isStored))
    throw new Error('a point has unknown flags');
  const read = (): number => expectNumber(floats.float(), 'a statistic');
  const readNumber = flags & WHOLE ? (): number => integers.varint() : read;
  const measured =
    flags & LISTED
      ? readListed(integers.varint(), readNumber)
      : readStatisticsOfPoint(flags, integers, readNumber);
  if (flags & EMPHASIS) measured.emphasis = true;
  if (flags & ESTIMATES) measured.estimates = { bot: read(), top: read() };
  if (flags & BOUNDS) measured.bounds = { low: read(), high: read() };
  if (flags & HAS_ENDED) measured.hasEnded = true;
  if (flags & STANDINGS) measured.standings = readStandings(integers, floats);
  const { sketch } = measured;
  if (!sketch || flags & LISTED) return measured;
  if (flags & OWN_STATISTICS) readStatistics(floats, sketch);
  else {
    sketch.count = measured.count ?? NaN;
    sketch.sum = measured.sum ?? NaN;
    sketch.min = measured.min ?? NaN;
    sketch.max = measured.max ?? NaN;
  }
  if (needsSketch) readBins(integers, sketch, version);
  else {
    skipBins(integers, version);
    measured.sketch = undefined;
  }
  return measured;
}

function readListed(count: number, readNumber: () => number): Measured {
  if (count < 1 || count > MAX_LISTED) throw new Error(`a point must list 1 to ${MAX_LISTED} values`);
  const values: number[] = [];
  while (values.length < count) values.push(readNumber());
  return listed(values);
}

/** Its sketch, if it has one, is still empty. */
function readStatisticsOfPoint(flags: number, integers: Reader, readNumber: () => number): Measured {
  const sum = flags & 1 ? readNumber() : undefined;
  const sumSquares = flags & 2 ? readNumber() : undefined;
  const min = flags & 4 ? readNumber() : undefined;
  const max = flags & 8 ? readNumber() : undefined;
  const first = flags & 16 ? readNumber() : undefined;
  const last = flags & 32 ? readNumber() : undefined;
  const count = flags & COUNT ? integers.count() : undefined;
  return { count, sum, sumSquares, min, max, first, last, sketch: flags & SKETCH ? new Sketch() : undefined };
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
