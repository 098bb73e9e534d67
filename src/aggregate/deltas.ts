import type { Sketch } from '../sketch/sketch';
import { type KnownStatistics, settleStatistics } from '../sketch/statistics';
import { aggregateOf, isLevel, type PartialAggregate, seriesKey } from './aggregate';

/** How many cumulative series are followed. At the limit, idle ones are forgotten, or else new ones refused. */
const MAX_STREAMS = 50_000;
const IDLE_MILLIS = 600_000;

/** Turns running totals into what was added since each was last seen. */
export class Deltas {
  private readonly previous = new Map<string, PartialAggregate>();

  /** A series that started by `forgottenUpTo` may have been counted already. */
  constructor(
    totals: Iterable<PartialAggregate> = [],
    public forgottenUpTo = -Infinity,
  ) {
    for (const total of totals) this.previous.set(streamKey(total), total);
  }

  /** The totals last seen, to start another `Deltas` from. */
  totals(): PartialAggregate[] {
    return [...this.previous.values()];
  }

  /** What travels for an OTel point: a delta of a counter or a histogram, a level otherwise, or nothing. Throws if it must be dropped. */
  normalise(point: PartialAggregate, isCumulative: boolean): PartialAggregate | undefined {
    if (point.kind === 'updown' && !isCumulative) return this.levelAfter(point);
    // The start of a cumulative level is that of its first value, long before this window.
    if (isLevel(point)) return Object.assign(point, { start: point.end });
    if (isCumulative) return this.deltaOf(point);
    return point.count === 0 ? undefined : point;
  }

  private levelAfter(change: PartialAggregate): PartialAggregate {
    const key = streamKey(change);
    const last = (this.previous.get(key)?.last ?? 0) + (change.last ?? 0);
    const level = aggregateOf(change, change.attributes, change.start, change.end, { last });
    this.remember(key, level);
    return level;
  }

  /** A later start or a lower total is a reset, and counts whole. */
  private deltaOf(total: PartialAggregate): PartialAggregate | undefined {
    const key = streamKey(total);
    const before = this.previous.get(key);
    if (before && total.end < before.end && total.start <= before.start) return undefined;
    const wasForgotten = !before && total.start <= this.forgottenUpTo;
    this.remember(key, total);
    if (wasForgotten)
      throw new RangeError('its total may have been counted before, and is only taken as a new start');
    if (!before) return total.count === 0 ? undefined : total;
    const delta = (total.start === before.start && subtract(total, before)) || total;
    return (delta.kind === 'counter' ? delta.sum : delta.count) === 0 ? undefined : delta;
  }

  /** The map is in the order in which series were last seen. */
  private remember(key: string, total: PartialAggregate): void {
    if (!this.previous.delete(key) && this.previous.size >= MAX_STREAMS) {
      for (const [oldestKey, { start, end }] of this.previous) {
        if (end > total.end - IDLE_MILLIS) break;
        this.previous.delete(oldestKey);
        this.forgottenUpTo = Math.max(this.forgottenUpTo, start);
      }
      if (this.previous.size >= MAX_STREAMS)
        throw new RangeError(`more than ${MAX_STREAMS} cumulative series are live`);
    }
    this.previous.set(key, total);
  }
}

function streamKey(total: PartialAggregate): string {
  return `${total.scope?.name ?? ''}@${total.scope?.version ?? ''}${seriesKey(total)}`;
}

/** Undefined if `total` does not contain `before`. */
function subtract(total: PartialAggregate, before: PartialAggregate): PartialAggregate | undefined {
  const sum = (total.sum ?? NaN) - (before.sum ?? NaN);
  const count = (total.count ?? NaN) - (before.count ?? NaN);
  if (total.kind === 'counter' ? sum < 0 : count < 0) return undefined;
  // An extreme of the total is known to be of this window only if it is new.
  const min = (total.min ?? NaN) < (before.min ?? NaN) || before.count === 0 ? total.min : undefined;
  const max = (total.max ?? NaN) > (before.max ?? NaN) || before.count === 0 ? total.max : undefined;
  let sketch: Sketch | undefined;
  if (total.sketch && before.sketch) {
    sketch = subtractBins(total.sketch, before.sketch, { sum, min, max });
    if (!sketch) return undefined;
  }
  return aggregateOf(total, total.attributes, before.end, total.end, { count, sum, min, max, sketch });
}

function subtractBins(total: Sketch, before: Sketch, known: KnownStatistics): Sketch | undefined {
  const rest = total.clone();
  for (const sign of ['positive', 'negative'] as const) {
    const { counts, offset } = before[sign];
    counts.forEach((count, slot) => {
      if (count > 0) rest.addToBin(sign, slot + offset, before.scale, -count);
    });
  }
  rest.zeroCount -= before.zeroCount;
  const isNegative = (count: number): boolean => count < 0;
  if (rest.zeroCount < 0 || rest.positive.counts.some(isNegative) || rest.negative.counts.some(isNegative)) {
    return undefined;
  }
  return settleStatistics(rest, known);
}
