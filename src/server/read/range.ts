import type { PartialAggregate } from '../../aggregate/aggregate';
import { inSlices } from '../../util/slices';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { unpack } from '../store/pieces';
import type { MetricId, Store, Stored } from '../store/store';
import { cover } from '../windows';

/** A range on whole windows, and the length of its steps if it has any. */
export interface Range {
  from: number;
  to: number;
  step?: number;
}

export function tooMuch(what: string): Refusal {
  return new Refusal(
    422,
    'QueryTooLarge',
    `The query ${what}: use a shorter range, a longer step or fewer attributes`,
  );
}

export function withinLimit(stored: Stored | undefined): Stored {
  if (!stored) throw tooMuch(`reads more than ${LIMITS.queryBytes} bytes`);
  return stored;
}

/** Visits every aggregate of a metric in a range, folded or not. */
export async function readRange(
  store: Store,
  metric: MetricId,
  { from, to, step }: Range,
  visit: (aggregate: PartialAggregate) => void,
): Promise<void> {
  const { rows, pieces } = withinLimit(await store.read(metric, cover(from, to, step), LIMITS.queryBytes));
  await inSlices(unpackAll([...rows, ...pieces]), (aggregate) => {
    if (aggregate.end > from && aggregate.end <= to) visit(aggregate);
  });
}

export function* unpackAll(stored: readonly Uint8Array[]): Generator<PartialAggregate> {
  for (const bytes of stored) yield* unpack(bytes);
}
