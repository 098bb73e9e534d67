import type { PartialAggregate } from '../aggregate/aggregate';
import type { Batch } from '../aggregate/batch';
import type { Task } from '../util/tasks';
import { type OnUnreadable, type Packed, pack, unpack } from './packed';

/** Fewer points are not worth packing. */
const MIN_PUT_AWAY = 2000;

/** A batch that is sent part by part. While one part keeps failing, those after it can wait packed. */
export class Parts {
  /** The number of points. */
  total: number;
  private readonly marks: Omit<Batch, 'aggregates'>;
  private plain: readonly PartialAggregate[];
  /** The points that follow the plain ones. */
  private rest: Packed | undefined;
  private wasPutAway = false;

  constructor(
    { aggregates, ...marks }: Batch,
    private readonly onUnreadable: OnUnreadable,
  ) {
    this.marks = marks;
    this.plain = aggregates;
    this.total = aggregates.length;
  }

  *at(offset: number, size: number): Task<Batch> {
    if (this.rest && offset + size > this.plain.length) {
      const { aggregates } = yield* unpack(this.rest, this.onUnreadable);
      this.plain = this.plain.concat(aggregates);
      this.rest = undefined;
      this.total = this.plain.length;
    }
    return { ...this.marks, aggregates: this.plain.slice(offset, offset + size) };
  }

  /** Packs the points from `offset` on. It does so once, or a backend that fails often would cost much. */
  *putAway(offset: number): Task {
    if (this.wasPutAway || this.total - offset < MIN_PUT_AWAY) return;
    this.wasPutAway = true;
    this.rest = yield* pack({ source: this.marks.source, aggregates: this.plain.slice(offset) });
    this.plain = this.plain.slice(0, offset);
  }
}
