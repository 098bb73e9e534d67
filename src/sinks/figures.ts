// What the sinks that publish statistics share.

import type { PartialAggregate } from '../aggregate/aggregate';
import type { Batch } from '../aggregate/batch';
import { type Figure, figuresOf, type StatisticsOptions } from '../aggregate/statistics';
import type { Attempt } from '../delivery/sink';
import { inSlices } from '../util/slices';
import { messageOf } from '../util/text';

/** Visits each series with its figures. One for which the user's function throws is dropped, and no other. */
export function forEachSeries(
  aggregates: Batch['aggregates'],
  options: StatisticsOptions,
  attempt: Attempt,
  visit: (aggregate: PartialAggregate, figures: Figure[]) => void,
): Promise<void> {
  return inSlices(aggregates, (aggregate) => {
    let figures: Figure[];
    try {
      figures = figuresOf(aggregate, options);
    } catch (error) {
      return attempt.drop(1, `the statistics function threw for ${aggregate.name}: ${messageOf(error)}`);
    }
    visit(aggregate, figures);
  });
}

/** Whether all that would be published are gauges, which a backend can be told twice. */
export function areAllGauges({ aggregates }: Batch, options: StatisticsOptions): boolean {
  try {
    return aggregates.every((aggregate) =>
      figuresOf(aggregate, options).every(({ isIncrement }) => !isIncrement),
    );
  } catch {
    return false;
  }
}

/** What tells one service and host from another, for backends where two would overwrite each other. */
export const WHO = ['service.name', 'host.name'];
