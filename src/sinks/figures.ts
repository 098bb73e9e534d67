import type { PartialAggregate } from '../aggregate/aggregate';
import type { Batch } from '../aggregate/batch';
import { type Figure, figuresOf, type StatisticsOptions } from '../aggregate/statistics';
import { messageOf } from '../aggregate/text';
import type { Attempt } from '../delivery/sink';

/** Each series with its figures. One for which the user's function throws is dropped, and no other. */
export function* withFigures(
  { aggregates }: Batch,
  options: StatisticsOptions,
  attempt: Attempt,
): Generator<[PartialAggregate, Figure[]]> {
  for (const aggregate of aggregates) {
    let figures: Figure[];
    try {
      figures = figuresOf(aggregate, options);
    } catch (error) {
      attempt.drop(1, `the statistics function threw for ${aggregate.name}: ${messageOf(error)}`);
      continue;
    }
    yield [aggregate, figures];
  }
}
