// Graphite keeps one point for each step of its storage, and a second replaces the first. So what follows an
// early flush within one step must carry that flush too, also when it was the last of the process before.
import type { PartialAggregate } from '../../aggregate/aggregate';
import { NO_SOURCE } from '../../aggregate/batch';
import { encodeBatchInSlices, openBatch } from '../../encoding/codec';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import { inSlot } from '../slots';
import { endOf, Totals } from '../totals';

export class StorageSteps {
  private readonly totals = new Totals({ keepsSketches: true, running: [] });

  constructor(
    private readonly stepMillis: number,
    private readonly pathOf: (aggregate: PartialAggregate) => string,
  ) {}

  /** Call it before each request. The step before is kept, as one batch may reach into two. */
  forgetBefore(aggregates: readonly PartialAggregate[]): void {
    const end = endOf(aggregates);
    this.totals.forgetIdle(end, (end % this.stepMillis) + this.stepMillis);
  }

  /** All that the aggregate's path in this slot has had in its step. */
  whole(aggregate: PartialAggregate, slot: number): PartialAggregate {
    const key = `${slot} ${this.stepOf(aggregate.end)} ${aggregate.kind} ${this.pathOf(aggregate)}`;
    return inSlot(this.totals.with(key, aggregate), slot);
  }

  isOpen(time: number): boolean {
    return this.stepOf(time) >= this.stepOf(Date.now());
  }

  /** What was sent for a slot in the step that is still open. */
  *toNote(slot: number): Task<Uint8Array> {
    const aggregates: PartialAggregate[] = [];
    yield inSlices(this.totals.entries(), ([key, total]) => {
      if (key.startsWith(`${slot} `) && this.isOpen(total.end)) aggregates.push(total);
    });
    return yield* encodeBatchInSlices({ source: NO_SOURCE, aggregates });
  }

  /** Takes in what an earlier process has sent in the step of this time, or later. Throws if the note is damaged. */
  *resume(note: Uint8Array, slot: number, time: number): Task {
    yield inSlices(openBatch(note).aggregates, (total) => {
      if (this.stepOf(total.end) >= this.stepOf(time)) this.whole(total, slot);
    });
  }

  private stepOf(time: number): number {
    return Math.floor(time / this.stepMillis);
  }
}
