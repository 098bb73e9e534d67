// One series on its way to Prometheus, which takes its samples only in the order of their times.
import { aggregateOf, type PartialAggregate, streamKey } from '../../aggregate/aggregate';
import type { Label } from '../prometheus/labels';
import type { Series } from '../prometheus/series';

/**
 * What a series may have to say for one window, in this order:
 *
 *     zero            value  end
 *     ○────────────────────●─×      a total that is new; where it stands; a stale marker
 *
 * A request holds one of these steps. The latest sample of a series may be sent again, and an earlier one may not,
 * so only such a request is safe to repeat.
 */
export const STEPS = ['zero', 'value', 'end'] as const;
export type Step = (typeof STEPS)[number];

/** Keeps a zero clear of the last samples that an earlier writer had for the window before. */
const ZERO_MARGIN_MILLIS = 10;

export class Stream {
  /** The steps that the backend has not taken yet. */
  readonly owed: Record<Step, boolean> = { zero: false, value: false, end: false };
  /** In whole milliseconds. */
  readonly times: Record<Step, number> = { zero: 0, value: 0, end: 0 };
  /** The backend has the exemplars up to this time. */
  exemplarsUntil = 0;
  /** The stream of ours that it is known by, with no values. */
  readonly origin: PartialAggregate;
  readonly key: string;

  /** `writer` is the process that it last had a value from. */
  constructor(
    readonly series: Series,
    readonly labels: readonly Label[],
    first: PartialAggregate,
    public writer: string,
  ) {
    this.origin = aggregateOf(first, first.attributes, 0, 0, {});
    this.key = streamKey(first);
  }

  get isLevel(): boolean {
    return this.series.family.type === 'gauge';
  }

  /** Its value is due, for the end of this window. Time never goes back, whatever the clock does. */
  sample({ start, end }: Pick<PartialAggregate, 'start' | 'end'>, takenUntil: number): void {
    const { owed, times, series } = this;
    let earliest = Math.max(takenUntil, times.value) + 1;
    const time = Math.round(end);
    // A zero that was refused moves up with the value, so that a late total still counts whole.
    if (series.isNew || owed.zero) {
      series.isNew = false;
      owed.zero = true;
      times.zero = Math.max(earliest, Math.min(Math.round(start) + ZERO_MARGIN_MILLIS, time - 1));
      earliest = times.zero + 1;
    }
    owed.value = true;
    times.value = Math.max(earliest, time);
  }

  end(time: number): void {
    this.owed.end = true;
    this.times.end = Math.max(this.times.value + 1, Math.round(time));
  }

  taken(step: Step): void {
    this.owed[step] = false;
    if (step !== 'value') return;
    this.exemplarsUntil = this.series.exemplars.at(-1)?.time ?? 0;
    this.series.delivery = { hasArrived: true };
  }
}
