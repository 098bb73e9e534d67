// Where a request's points are placed. Only a query for one host relies on the shard. Cost does too.
import { isSameMetric, metricKey, type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { NO_SOURCE } from '../../aggregate/batch';
import { BatchWriter } from '../../encoding/batch-writer';
import type { Verbatim } from '../../encoding/verbatim';
import { Writer } from '../../sketch/bytes';
import { ensure } from '../../util/maps';
import { atOnce, POINTS_A_STEP, type Steps } from '../../util/steps';
import { hashText } from '../../util/text';
import { acrossHosts, hostOf } from '../hosts';
import { Relabeller } from '../relabeller';
import { MINUTE, windowOf } from '../windows';
import { type Lane, type Piece, type Point, SHARDS, type Submission } from './store';
import { binBytesOf, growthByMerging } from './stored';

/** A metric with more series than this in one request is spread over the shards by series. */
const MAX_SERIES_IN_ONE_SHARD = 200;
/** So that no piece takes long to encode or to decode. */
const MAX_SERIES_A_PIECE = 2000;
const MAX_BYTES_A_PIECE = 2 * 1024 * 1024;
/** Past either of these, all that has been sorted is encoded, and so takes little memory. */
const MAX_OPEN_LANES = 2048;
const MAX_GROWTH_BYTES = 8 * 1024 * 1024;
/** Most pieces are small. */
const START_BYTES = 2048;

/** By their attributes as JSON. */
type Series = Map<string, PartialAggregate>;

/** In the tier `hosts`, all series of one metric and host are in the shard of that host. Stored data depends on it. */
export function shardOf(metric: string, spreadBy: unknown): number {
  return hashText(`${metric} ${spreadBy}`) % SHARDS;
}

/**
 * Sorts requests into lanes, merging what they share. A series' shard follows its metric and its service, so all
 * hosts meet in one row. What is kept for each host as well is spread by host.
 */
export class Sorter {
  private readonly lanes = new Map<string, OpenLane>();
  private readonly ready: Piece[] = [];
  /** What merging has added to the bins in the open lanes. */
  private growthBytes = 0;

  /** The same submission with pieces in the place of its points. */
  static *encoded(submission: Submission): Steps<Submission> {
    if (submission.pieces) return submission;
    const sorter = new Sorter();
    yield* sorter.sort(submission);
    yield* sorter.closeLanes();
    return { ...submission, points: [], pieces: sorter.ready };
  }

  add(submission: Submission): this {
    for (const piece of submission.pieces ?? []) this.ready.push(piece);
    atOnce(this.sort(submission));
    return this;
  }

  pieces(): Piece[] {
    atOnce(this.closeLanes());
    return this.ready;
  }

  private *closeLanes(): Steps {
    for (const lane of this.lanes.values()) yield* lane.close();
    this.lanes.clear();
    this.growthBytes = 0;
  }

  private *sort({ project, points }: Submission): Steps {
    const withoutHost = new Relabeller(acrossHosts);
    for (let from = 0, to = 0; from < points.length; from = to) {
      while (to < points.length && isOfOneSender(points[from].aggregate, points[to].aggregate)) to++;
      yield* this.addRun(project, points.slice(from, to), withoutHost);
    }
  }

  /** Points of one metric, service and host. */
  private *addRun(project: string, run: Point[], withoutHost: Relabeller): Steps {
    const { name, attributes } = run[0].aggregate;
    const host = hostOf(attributes);
    const isWide = run.length > MAX_SERIES_IN_ONE_SHARD;
    const open = (tier: Lane['tier'], spreadBy: unknown): OpenLane => {
      const lane = { project, name, tier, shard: shardOf(name, spreadBy) };
      const key = `${tier} ${lane.shard} ${project} ${name}`;
      return ensure(this.lanes, key, () => new OpenLane(lane, this.ready));
    };
    const tier = host === undefined ? 'plain' : 'merged';
    const service = attributes['service.name'] ?? '';
    let home: OpenLane | undefined;
    let ofHost: OpenLane | undefined;

    for (let at = 0; at < run.length; at++) {
      let { json, aggregate, verbatim } = run[at];
      if (host !== undefined) {
        ofHost ??= open('hosts', host);
        // Other requests seldom have this host, so there is nothing to wait for.
        ofHost.write(aggregate, json, verbatim);
        json = withoutHost.relabel(aggregate);
      }
      if (isWide || !home) home = open(tier, isWide ? json : service);
      this.growthBytes += home.merge(aggregate, json);
      if (this.lanes.size > MAX_OPEN_LANES || this.growthBytes > MAX_GROWTH_BYTES) {
        yield* this.closeLanes();
        home = ofHost = undefined;
      }
      if (at % POINTS_A_STEP === 0) yield;
    }
  }
}

/** Makes one lane's pieces. */
class OpenLane {
  /** By minute and metric: those of one name may differ in their unit or their kind. */
  private readonly waiting = new Map<string, Series>();
  private latest: { metric: PartialAggregate; minute: number; series: Series } | undefined;
  private piece: { writer: BatchWriter; series: number; bytes: number } | undefined;

  constructor(
    private readonly lane: Lane,
    private readonly ready: Piece[],
  ) {}

  /** Takes its sketch, for others of its series and minute to be merged into. Gives what that adds to its bins. */
  merge(aggregate: PartialAggregate, json: string): number {
    const minute = windowOf(aggregate, MINUTE);
    if (this.latest?.minute !== minute || !isSameMetric(this.latest.metric, aggregate)) {
      const series = ensure(this.waiting, `${minute} ${metricKey(aggregate)}`, (): Series => new Map());
      this.latest = { metric: aggregate, minute, series };
    }
    const held = this.latest.series.get(json);
    if (held) return growthByMerging(held, aggregate);
    // A copy, since its host's piece compares the next window with the one that it has written.
    this.latest.series.set(json, renamed(aggregate, aggregate.name));
    return 0;
  }

  /** Encodes it at once. */
  write(aggregate: PartialAggregate, json: string, verbatim?: Verbatim): void {
    this.piece ??= {
      writer: new BatchWriter(NO_SOURCE, new Writer(START_BYTES), new Writer(START_BYTES)),
      series: 0,
      bytes: 0,
    };
    const { piece } = this;
    piece.writer.add(aggregate, verbatim);
    piece.series++;
    piece.bytes += json.length + binBytesOf(aggregate);
    if (piece.series >= MAX_SERIES_A_PIECE || piece.bytes >= MAX_BYTES_A_PIECE) this.finishPiece();
  }

  *close(): Steps {
    for (const series of this.waiting.values()) {
      for (const [json, aggregate] of series) {
        this.write(aggregate, json);
        yield;
      }
    }
    this.finishPiece();
    yield;
  }

  private finishPiece(): void {
    if (this.piece) this.ready.push({ ...this.lane, bytes: this.piece.writer.finish() });
    this.piece = undefined;
  }
}

function isOfOneSender(a: PartialAggregate, b: PartialAggregate): boolean {
  return (
    a.name === b.name &&
    a.attributes['service.name'] === b.attributes['service.name'] &&
    hostOf(a.attributes) === hostOf(b.attributes)
  );
}
