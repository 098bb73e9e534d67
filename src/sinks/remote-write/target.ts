// The series of one `job` and `instance`.
import {
  aggregateOf,
  endMarker,
  isEndMarker,
  isLevel,
  type PartialAggregate,
  streamKey,
} from '../../aggregate/aggregate';
import type { Batch, Source } from '../../aggregate/batch';
import { DEFAULT_INTERVAL_MILLIS } from '../../aggregate/writer';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import { isLastOfLevel } from '../ends';
import { DEFAULT_IDLE_MILLIS, Families, targetInfo } from '../prometheus/families';
import type { Label } from '../prometheus/labels';
import type { PrometheusOptions } from '../prometheus/options';
import type { Series } from '../prometheus/series';
import { isForwarded } from '../slots';
import { Stream } from './stream';

/** What a point has come to: the stream that it changed, if any, or why it is left out. */
export type Outcome = Stream | string | undefined;

export class Target {
  private readonly families: Families;
  private readonly streams = new Map<Series, Stream>();
  /** The points that stand in for a series of which a batch says nothing. */
  private readonly standIns = new WeakMap<PartialAggregate, Stream>();
  private readonly outcomes = new WeakMap<PartialAggregate, Outcome>();
  private latestTime = 0;
  /** A series that begins may have had an earlier life, with samples up to this time. */
  private takenUntil = 0;

  constructor(
    private readonly options: PrometheusOptions,
    private readonly labelled: (labels: readonly Label[]) => Label[],
  ) {
    this.families = new Families(options);
  }

  /** Another process has written these series up to this time. */
  follow(time: number): void {
    this.latestTime = Math.max(this.latestTime, time);
  }

  /**
   * The batch's points, and after them one for `target_info` and for each idle series, at the given time. The
   * batch's own keep their places, so a process that finds it in the spool can go on from the same offset.
   */
  *complete({ source, aggregates }: Batch, time: number): Task<PartialAggregate[]> {
    const points = [...aggregates];
    // A forwarded window comes in several batches, and then an empty one.
    if (isForwarded(source) && points.length > 0) return points;
    this.takenUntil = this.latestTime;
    if (!isForwarded(source) && !this.options.withoutTargetInfo)
      points.push(targetInfo(source.resource, time));
    const present = new Set<string>();
    yield inSlices(points, (point) => present.add(streamKey(point)));
    const recently = time - (source.intervalMillis ?? DEFAULT_INTERVAL_MILLIS) / 2;
    yield inSlices(this.streams.values(), (stream) => {
      const { origin, key, times } = stream;
      if (present.has(key)) return;
      const isOver = this.isOver(stream, source, time);
      // The server knows how long a level's writers live, and Prometheus bridges the windows that have none.
      if (!isOver && (times.value > recently || (stream.isLevel && isForwarded(source)))) return;
      const standIn = aggregateOf(origin, origin.attributes, time, time, { hasEnded: isOver });
      this.standIns.set(standIn, stream);
      points.push(standIn);
    });
    return points;
  }

  /** Takes a point into its series. One that is tried again counts once. */
  take(point: PartialAggregate, source: Source): Outcome {
    if (this.outcomes.has(point)) return this.outcomes.get(point);
    const idle = this.standIns.get(point);
    const outcome = idle ? this.standIn(idle, point, source) : this.add(point, source);
    this.outcomes.set(point, outcome);
    if (outcome instanceof Stream && !isForwarded(source))
      this.follow(Math.max(outcome.times.value, outcome.times.end));
    return outcome;
  }

  /** A total outlasts its process, since the next one in the slot goes on with the series. */
  private isOver({ series, isLevel, writer }: Stream, source: Source, time: number): boolean {
    const isReplaced = writer !== source.instance || series.family.name === 'target_info';
    if (isLevel && (source.hasEnded || isReplaced)) return true;
    return series.end < time - (this.options.idleMillis ?? DEFAULT_IDLE_MILLIS);
  }

  private standIn(stream: Stream, point: PartialAggregate, source: Source): Outcome {
    const { series } = stream;
    // A point under another name of ours may have gone into this series since.
    const isFresh = series.end >= point.end && stream.writer === source.instance;
    if (series.hasEnded || (isFresh && !point.hasEnded)) return undefined;
    if (!point.hasEnded) stream.sample(point, this.takenUntil);
    else if (this.isOver(stream, source, point.end)) this.end(stream, point.end);
    return stream;
  }

  private add(point: PartialAggregate, source: Source): Outcome {
    let outcome: Outcome;
    if (!isEndMarker(point)) {
      const value = point.hasEnded ? { ...point, hasEnded: undefined } : point;
      const series = this.families.add(value, (cause) => {
        outcome = cause;
      });
      if (!series) return outcome;
      const stream = this.streams.get(series) ?? this.open(series, point, source);
      stream.writer = source.instance;
      if (series.hasEnded) return this.end(stream, point.end);
      stream.sample(point, this.takenUntil);
      outcome = stream;
    }
    return isLevel(point) && isLastOfLevel(point, source) ? this.endLevel(point) : outcome;
  }

  /** The series goes on if another level has its labels too. */
  private endLevel(level: PartialAggregate): Outcome {
    const series = this.families.add(endMarker(level, level.attributes, level.end), () => {});
    const stream = series && this.streams.get(series);
    if (stream && series.hasEnded) return this.end(stream, level.end);
    stream?.sample(level, this.takenUntil);
    return stream;
  }

  private open(series: Series, first: PartialAggregate, source: Source): Stream {
    const stream = new Stream(series, this.labelled(series.labels), first, source.instance);
    this.streams.set(series, stream);
    return stream;
  }

  private end(stream: Stream, time: number): Stream {
    this.families.end(stream.series);
    this.streams.delete(stream.series);
    stream.end(time);
    return stream;
  }
}
