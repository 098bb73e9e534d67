// Estimates of the heap that a query's objects take, a little above what was measured on Node 20.
import type { PartialAggregate } from '../../aggregate/aggregate';

const AGGREGATE_BYTES = 300;
const ATTRIBUTE_BYTES = 24;
const SKETCH_BYTES = 350;
export const STANDING_BYTES = 220;
const MAP_ENTRY_BYTES = 80;

/** A text as the key of a map. */
export function bytesOfKey(key: string): number {
  return MAP_ENTRY_BYTES + Buffer.byteLength(key);
}

/** An aggregate under its key, without what grows as it is merged. Its attributes have the key's text once more. */
export function bytesOfSeries(
  key: string,
  { attributes, sketch }: Pick<PartialAggregate, 'attributes' | 'sketch'>,
): number {
  const text = bytesOfKey(key) + key.length;
  return (
    AGGREGATE_BYTES + text + Object.keys(attributes).length * ATTRIBUTE_BYTES + (sketch ? SKETCH_BYTES : 0)
  );
}

export function bytesOfStandings({ standings }: PartialAggregate): number {
  return standings ? standings.size * STANDING_BYTES : 0;
}
