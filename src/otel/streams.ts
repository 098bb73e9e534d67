import { type Followed, follow, type Reading, SAME_EXPORT_MILLIS } from '../aggregate/running-totals';

/** How many series are followed. At the limit, idle ones are forgotten, or else new ones refused. */
const MAX_STREAMS = 50_000;
const IDLE_MILLIS = 600_000;

/** The running totals that reach the exporter, as from a `MetricProducer`. Its process is their one writer. */
export class Streams {
  /** In the order in which they were last seen. */
  private readonly streams = new Map<string, { start: number; followed: Followed }>();
  /** A series that started by this time may have been counted already. */
  private forgottenUpTo = -Infinity;
  private firstEnd: number | undefined;

  /** What a total adds. Another start is another series. Throws if it must be dropped. */
  increase(series: string, reading: Reading & { start: number }): Reading | undefined {
    const { start, end } = reading;
    const key = `${start} ${series}`;
    const before = this.streams.get(key)?.followed;
    this.firstEnd ??= end;
    const wasForgotten = !before && start <= this.forgottenUpTo;
    const wasAbsent = start > 0 && end - this.firstEnd >= SAME_EXPORT_MILLIS;
    const { followed, increase } = follow(before, reading, { wasAbsent });
    this.remember(key, start, followed);
    if (wasForgotten)
      throw new RangeError('its total may have been counted before, and is only taken as a new start');
    return increase;
  }

  /** Where an up-down counter stands after a change. Throws if it must be dropped. */
  level(series: string, change: number, end: number): number {
    const value = Number(this.streams.get(series)?.followed.latest.value ?? 0) + change;
    this.remember(series, -Infinity, { latest: { end, value } });
    return value;
  }

  private remember(key: string, start: number, followed: Followed): void {
    if (!this.streams.delete(key) && this.streams.size >= MAX_STREAMS) {
      for (const [oldestKey, oldest] of this.streams) {
        if (oldest.followed.latest.end > followed.latest.end - IDLE_MILLIS) break;
        this.streams.delete(oldestKey);
        this.forgottenUpTo = Math.max(this.forgottenUpTo, oldest.start);
      }
      if (this.streams.size >= MAX_STREAMS)
        throw new RangeError(`more than ${MAX_STREAMS} cumulative series are live`);
    }
    this.streams.set(key, { start, followed });
  }
}
