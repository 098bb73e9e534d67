// Version 1 of the stores kept one batch of running totals for each resource. They are read for series that have
// no account yet, so that an upgrade counts nothing twice, and expire as any baseline does.
import { type PartialAggregate, streamKey } from '../../../aggregate/aggregate';
import type { Attributes } from '../../../aggregate/attributes';
import type { PointValue } from '../../../aggregate/points';
import type { Followed } from '../../../aggregate/running-totals';
import { decodeBatch } from '../../../encoding/codec';
import { uuidFrom } from '../../../util/uuid';
import type { Point } from './decode';

/** Also the `service.instance.id` of a sender that has none. */
export function resourceId(resource: Attributes): string {
  return uuidFrom(JSON.stringify(resource));
}

export class OldTotals {
  private totals: Map<string, PartialAggregate> | undefined;

  constructor(private readonly bytes: Uint8Array | undefined) {}

  followed(point: Point): Followed | undefined {
    const total = this.find(point, String(Math.round(point.start)));
    return total && { latest: { end: total.end, value: totalOf(total, point.value) } };
  }

  level(point: Point): number | undefined {
    return this.find(point, '')?.last;
  }

  private find({ metric, attributes }: Point, start: string): PartialAggregate | undefined {
    if (!this.bytes) return undefined;
    this.totals ??= new Map(
      decodeBatch(this.bytes).aggregates.map((total) => [
        `${total.kind === 'updown' ? '' : total.start} ${streamKey(total)}`,
        total,
      ]),
    );
    return this.totals.get(`${start} ${streamKey({ ...metric, attributes })}`);
  }
}

/** In the form of the value that follows it. Explicit buckets were kept as a sketch with a value in each. */
function totalOf({ count = 0, sum, min, max, sketch }: PartialAggregate, next: Point['value']): PointValue {
  if (typeof next !== 'object') return sum ?? 0;
  const summed = { count, sum, min, max };
  if (!sketch) return summed;
  if (!('buckets' in next)) return { ...sketch.toExponentialHistogram(), ...summed };
  const { boundaries } = next.buckets;
  const counts = next.buckets.counts.map(() => 0);
  for (const [value, weight] of sketch.bins()) {
    const bucket = boundaries.findIndex((boundary) => value <= boundary);
    counts[bucket < 0 ? boundaries.length : bucket] += weight;
  }
  return { ...summed, buckets: { boundaries, counts } };
}
