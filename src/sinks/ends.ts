// What a backend that knows nothing of writers is told when a level ends.
import { aggregateOf, isEndMarker, isLevel, type PartialAggregate } from '../aggregate/aggregate';
import type { Batch, Source } from '../aggregate/batch';

/** Whether this is the last that its writer says of a level. */
export function isLastOfLevel(aggregate: PartialAggregate, source: Source): boolean {
  return isLevel(aggregate) && Boolean(aggregate.hasEnded || source.hasEnded);
}

/** Just after a level's last value, since a backend keeps one point for each moment. */
export function endTimeOf(level: PartialAggregate): number {
  return level.end + 1;
}

/** The aggregates that have values, and a zero after each up-down counter that ends. A gauge stays where it is. */
export function zeroingEnded({ source, aggregates }: Batch): PartialAggregate[] {
  return aggregates.flatMap((aggregate) => {
    const values = isEndMarker(aggregate) ? [] : [aggregate];
    if (aggregate.kind !== 'updown' || !isLastOfLevel(aggregate, source) || aggregate.last === 0)
      return values;
    const time = endTimeOf(aggregate);
    return [...values, aggregateOf(aggregate, aggregate.attributes, time, time, { last: 0 })];
  });
}
