// Where a request's points are placed. No result depends on the shard, but the cost of a query and of storage do.
import { type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { NO_SOURCE } from '../../aggregate/batch';
import { encodeBatch } from '../../encoding/codec';
import { ensure } from '../../util/maps';
import { atOnce, type Steps } from '../../util/steps';
import { hashText } from '../../util/text';
import { acrossHosts, hostOf } from '../hosts';
import { Relabeller } from '../relabeller';
import { MINUTE, windowOf } from '../windows';
import { type Lane, type Piece, SHARDS, type Submission } from './store';

/** A metric with more series than this in one request is spread over the shards by series. */
const MAX_SERIES_IN_ONE_SHARD = 200;
/** So that no piece takes long to encode or to decode. */
const MAX_SERIES_A_PIECE = 2000;
const MAX_BYTES_A_PIECE = 2 * 1024 * 1024;

type Point = Submission['points'][number];

/** One lane's aggregates, by their minute. */
type Minutes = Map<number, AggregateSet>;

const shardOf = (text: string): number => hashText(text) % SHARDS;

/**
 * Sorts requests into lanes, merging what they share. A series' shard follows its metric and its service, so all
 * hosts meet in one row. What is kept for each host as well is spread by host.
 */
export class Sorter {
  private readonly lanes = new Map<string, { lane: Lane; minutes: Minutes }>();
  private readonly ready: Piece[][] = [];

  /** The same submission with pieces in the place of its points. */
  static *encoded(submission: Submission): Steps<Submission> {
    const sorter = new Sorter();
    yield* sorter.sort(submission);
    const pieces: Piece[] = [];
    for (const piece of sorter.pieces()) {
      pieces.push(piece);
      yield;
    }
    return { ...submission, points: [], pieces };
  }

  add(submission: Submission): this {
    if (submission.pieces) this.ready.push(submission.pieces);
    atOnce(this.sort(submission));
    return this;
  }

  *pieces(): Generator<Piece> {
    for (const pieces of this.ready) yield* pieces;
    for (const { lane, minutes } of this.lanes.values()) {
      for (const set of minutes.values()) {
        for (const aggregates of portions(set))
          yield { ...lane, bytes: encodeBatch({ source: NO_SOURCE, aggregates }) };
      }
    }
  }

  private *sort({ project, points }: Submission): Steps {
    const withoutHost = new Relabeller(acrossHosts);
    for (let from = 0, to = 0; from < points.length; from = to) {
      while (to < points.length && isOfOneSender(points[from][1], points[to][1])) to++;
      yield* this.addRun(project, points.slice(from, to), withoutHost);
    }
  }

  /** Points of one metric, service and host. */
  private *addRun(project: string, run: Point[], withoutHost: Relabeller): Steps {
    const { name, attributes } = run[0][1];
    const host = hostOf(attributes);
    const isWide = run.length > MAX_SERIES_IN_ONE_SHARD;
    const minutesIn = (tier: Lane['tier'], shard: number): Minutes =>
      ensure(this.lanes, `${tier} ${shard} ${project} ${name}`, () => ({
        lane: { project, name, tier, shard },
        minutes: new Map(),
      })).minutes;
    const tier = host === undefined ? 'plain' : 'merged';
    const home = isWide ? undefined : minutesIn(tier, shardOf(`${name} ${attributes['service.name'] ?? ''}`));
    const ofHost = host === undefined || isWide ? undefined : minutesIn('hosts', shardOf(`${name} ${host}`));

    for (const [key, aggregate] of run) {
      yield;
      const minute = windowOf(aggregate, MINUTE);
      if (host === undefined) {
        ensure(home ?? minutesIn(tier, shardOf(key)), minute, newSet).add(aggregate, key);
        continue;
      }
      ensure(ofHost ?? minutesIn('hosts', shardOf(key)), minute, newSet).add(aggregate, key);
      const merged = renamed(aggregate, name);
      const mergedKey = withoutHost.relabel(merged);
      ensure(home ?? minutesIn(tier, shardOf(mergedKey)), minute, newSet).add(merged, mergedKey);
    }
  }
}

const newSet = (): AggregateSet => new AggregateSet();

function* portions(set: AggregateSet): Generator<PartialAggregate[]> {
  let portion: PartialAggregate[] = [];
  let bytes = 0;
  for (const [key, aggregate] of set.entries()) {
    bytes += key.length + (aggregate.sketch?.binBytes ?? 0);
    if (portion.push(aggregate) < MAX_SERIES_A_PIECE && bytes < MAX_BYTES_A_PIECE) continue;
    yield portion;
    portion = [];
    bytes = 0;
  }
  if (portion.length > 0) yield portion;
}

function isOfOneSender(a: PartialAggregate, b: PartialAggregate): boolean {
  return (
    a.name === b.name &&
    a.attributes['service.name'] === b.attributes['service.name'] &&
    hostOf(a.attributes) === hostOf(b.attributes)
  );
}
