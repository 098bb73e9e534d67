import type { PartialAggregate } from '../../aggregate/aggregate';
import { isLevel, seriesKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { NO_SOURCE } from '../../aggregate/batch';
import { standingOf } from '../../aggregate/merge';
import { decodeBatch, encodeBatch } from '../../encoding/codec';
import { ensure } from '../../util/maps';
import { hashText } from '../../util/text';
import { MINUTE, windowOf } from '../windows';
import { type Piece, SHARDS, type Submission } from './store';

/** A metric with more series than this in one request is spread over the shards by series. */
const MAX_SERIES_A_PIECE = 200;

export const pack = (aggregates: readonly PartialAggregate[]): Uint8Array =>
  encodeBatch({ source: NO_SOURCE, aggregates });

export function unpack(bytes: Uint8Array): readonly PartialAggregate[] {
  const { aggregates } = decodeBatch(bytes);
  // Version 1 kept each process's level as a series of its own, and no lifetime.
  for (const aggregate of aggregates) {
    if (isLevel(aggregate))
      aggregate.standings ??= new Map([[hashText(seriesKey(aggregate)), standingOf(aggregate, undefined)]]);
  }
  return aggregates;
}

/** One metric's aggregates, by their minute times the number of shards, plus their shard. */
interface Sorted {
  home: number;
  sets: Map<number, AggregateSet>;
}

const newSet = (): AggregateSet => new AggregateSet();

/**
 * Sorts requests into lanes, merging what they share. The shard follows the metric and the host, which
 * spreads a project and keeps a request to few pieces. No result depends on where a series lands.
 */
export class Sorter {
  private readonly projects = new Map<string, Map<string, Sorted>>();

  add({ project, points, processes }: Submission): this {
    const metrics = ensure(this.projects, project, () => new Map());
    const host = hashText(processes[0]?.host ?? '') % SHARDS;
    for (let from = 0, to = 0; from < points.length; from = to) {
      const { name } = points[from][1];
      while (to < points.length && points[to][1].name === name) to++;
      const { home, sets }: Sorted = ensure(metrics, name, () => ({
        home: hashText(name) % SHARDS,
        sets: new Map(),
      }));
      for (let at = from; at < to; at++) {
        const [key, aggregate] = points[at];
        const shard = (to - from > MAX_SERIES_A_PIECE ? hashText(key) % SHARDS : home + host) % SHARDS;
        ensure(sets, ((windowOf(aggregate, MINUTE) / MINUTE) * SHARDS + shard) | 0, newSet).add(
          aggregate,
          key,
        );
      }
    }
    return this;
  }

  *pieces(): Generator<Piece> {
    for (const [project, metrics] of this.projects) {
      for (const [name, { sets }] of metrics) {
        for (const [place, set] of sets)
          yield { project, name, shard: place & (SHARDS - 1), bytes: pack(set.values()) };
      }
    }
  }
}
