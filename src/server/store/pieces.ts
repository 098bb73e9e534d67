import type { PartialAggregate } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { NO_SOURCE } from '../../aggregate/batch';
import { decodeBatch, encodeBatch } from '../../aggregate/codec';
import { ensure, groupBy } from '../../aggregate/maps';
import { hashText } from '../../aggregate/text';
import { MINUTE, windowOf } from '../windows';
import { type Lane, type Piece, SHARDS, type Submission } from './store';

/** A metric with more series than this in one request is spread over the shards by series. */
const MAX_SERIES_A_PIECE = 200;

export const pack = (aggregates: readonly PartialAggregate[]): Uint8Array =>
  encodeBatch({ source: NO_SOURCE, aggregates });
export const unpack = (bytes: Uint8Array): readonly PartialAggregate[] => decodeBatch(bytes).aggregates;

/**
 * Sorts requests into lanes, merging what they share. The shard follows the metric and the host, which
 * spreads a project and keeps a request to few pieces. No result depends on where a series lands.
 */
export function piecesOf(submissions: readonly Submission[]): Piece[] {
  const lanes = new Map<string, Lane & { minutes: Map<number, AggregateSet> }>();
  for (const { project, points, processes } of submissions) {
    const host = hashText(processes[0]?.host ?? '') % SHARDS;
    for (const [name, ofName] of groupBy(points, ([, aggregate]) => aggregate.name)) {
      const laneOf = (shard: number): Map<number, AggregateSet> =>
        ensure(lanes, `${shard} ${project} ${name}`, () => ({ project, name, shard, minutes: new Map() }))
          .minutes;
      const whole =
        ofName.length <= MAX_SERIES_A_PIECE && laneOf(((hashText(name) % SHARDS) + host) % SHARDS);
      for (const [key, aggregate] of ofName) {
        const minutes = whole || laneOf(hashText(key) % SHARDS);
        ensure(minutes, windowOf(aggregate, MINUTE) / MINUTE, () => new AggregateSet()).add(aggregate, key);
      }
    }
  }
  return Array.from(lanes.values(), ({ project, name, shard, minutes }) => {
    return { project, name, shard, bytes: pack([...minutes.values()].flatMap((set) => set.values())) };
  });
}
