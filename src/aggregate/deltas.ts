import type { Sketch } from '../sketch/sketch';
import { type KnownStatistics, settleStatistics } from '../sketch/statistics';
import { aggregateOf, isLevel, type PartialAggregate, seriesKey } from './aggregate';

/** How many cumulative series are followed. At the limit, idle ones are forgotten, or else new ones refused. */
const MAX_STREAMS = 50_000;
const IDLE_MILLIS = 600_000;
/** When a series has started anew, its earlier run is remembered for this long. */
const EARLIER_RUN_MILLIS = 86_400_000;

/** Turns running totals into what was added since each was last seen. */
export class Deltas {
  private readonly previous = new Map<string, PartialAggregate>();

  /** A series that started by `forgottenUpTo` may have been counted already. */
  constructor(
    totals: Iterable<PartialAggregate> = [],
    public forgottenUpTo = -1,
  ) {
    for (const total of totals) this.previous.set(streamKey(total), total);
  }

  /** Whether `normalise` needs what was seen before for this point. */
  static follows(point: PartialAggregate, isCumulative: boolean): boolean {
    return point.kind === 'updown' ? !isCumulative : isCumulative && !isLevel(point);
  }

  /** The totals last seen, to start another `Deltas` from. Runs that ended long ago are forgotten here. */
  totals(): PartialAggregate[] {
    const latest = new Map(Array.from(this.previous.values(), (total) => [seriesKey(total), total.end]));
    for (const [key, total] of this.previous) {
      if (total.end < (latest.get(seriesKey(total)) ?? 0) - EARLIER_RUN_MILLIS) this.forget(key, total);
    }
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

  /** Another start or a lower total is a reset, and counts whole. */
  private deltaOf(total: PartialAggregate): PartialAggregate | undefined {
    const key = streamKey(total);
    const before = this.previous.get(key);
    if (before && total.end < before.end) return undefined;
    const wasForgotten = !before && total.start <= this.forgottenUpTo;
    this.remember(key, total);
    if (wasForgotten)
      throw new RangeError('its total may have been counted before, and is only taken as a new start');
    if (!before) return total.count === 0 ? undefined : total;
    const delta = subtract(total, before) ?? total;
    return (delta.kind === 'counter' ? delta.sum : delta.count) === 0 ? undefined : delta;
  }

  private forget(key: string, { start }: PartialAggregate): void {
    this.previous.delete(key);
    this.forgottenUpTo = Math.max(this.forgottenUpTo, start);
  }

  /** The map is in the order in which series were last seen. */
  private remember(key: string, total: PartialAggregate): void {
    if (!this.previous.delete(key) && this.previous.size >= MAX_STREAMS) {
      for (const [oldestKey, oldest] of this.previous) {
        if (oldest.end > total.end - IDLE_MILLIS) break;
        this.forget(oldestKey, oldest);
      }
      if (this.previous.size >= MAX_STREAMS)
        throw new RangeError(`more than ${MAX_STREAMS} cumulative series are live`);
    }
    this.previous.set(key, total);
  }
}

/** With the start in it, two processes that describe themselves alike do not reset each other. */
function streamKey(total: PartialAggregate): string {
  return `${isLevel(total) ? '' : total.start} ${total.scope?.name ?? ''}@${total.scope?.version ?? ''}${seriesKey(total)}`;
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
