// When the streams of one report began, and what that proves about the writers in the ledger.
import { isLevel } from '../../../aggregate/aggregate';
import { SAME_EXPORT_MILLIS } from '../../../aggregate/running-totals';
import { ensure } from '../../../util/maps';
import type { Point } from './decode';
import type { Holder, Writer } from './ledger';

/** Each of a writer's accounts holds its marks, so they are few. */
const OLDEST_MARKS = 3;
const UNCONTESTED_MARKS = 2;

export class StreamStarts {
  private readonly byStream = new Map<number, number[]>();
  private readonly firstByStart = new Map<number, number>();
  /** Those that the next report may give again, unlike the start of a delta. */
  readonly lasting = new Set<number>();
  /** Those that several workers are known to have, and that therefore prove nothing. */
  readonly contested = new Set<number>();

  constructor(readonly reportedAt: number) {}

  add({ metric, isCumulative, stream, start, end }: Point): void {
    if (isCumulative || isLevel(metric)) this.lasting.add(start);
    if (!(isCumulative && start > 0 && start < end)) return;
    ensure(this.byStream, stream, () => []).push(start);
    if (!this.firstByStart.has(start)) this.firstByStart.set(start, stream);
  }

  /** Its oldest streams, which a twin is likeliest to have too, and its newest. No two have the same start. */
  marks(): Writer['marks'] {
    const starts = Float64Array.from(this.firstByStart.keys()).sort();
    if (starts.length === 0) return undefined;
    // With these, workers that have been told apart stay so when they gain series.
    const uncontested = starts.filter((start) => !this.contested.has(start)).slice(0, UNCONTESTED_MARKS);
    const chosen = new Set([...starts.slice(0, OLDEST_MARKS), ...uncontested, ...starts.slice(-1)]);
    return [...chosen].map((start) => [this.firstByStart.get(start) as number, start]);
  }

  hasStream(stream: number): boolean {
    return this.byStream.has(stream);
  }

  has(stream: number, start: number | undefined): boolean {
    return start !== undefined && (this.byStream.get(stream)?.includes(start) ?? false);
  }

  marksBorneOut({ marks = [] }: Writer): NonNullable<Writer['marks']> {
    return marks.filter(([stream, start]) => this.has(stream, start));
  }

  /** Those with the most marks that this report bears out. */
  likeliest(writers: Writer[]): Writer[] {
    const scores = writers.map((writer) => this.marksBorneOut(writer).length);
    const best = scores.reduce((most, score) => Math.max(most, score), 0);
    return writers.filter((_, at) => scores[at] === best);
  }

  /** One writer cannot have run a stream from two starts at the same time. `start` is that of the holder's account. */
  contradict({ writer, streams = [] }: Holder, start: number): boolean {
    const seenAt = writer.behindAt ?? writer.pace.lastAt;
    const overlaps = (stream: number, began: number, until: number): boolean => {
      const starts = this.byStream.get(stream) ?? [];
      return !starts.includes(began) && began < this.reportedAt && starts.some((own) => own < until);
    };
    // A stream that was reset may start at the time of its last point, which is a little before that of the report.
    return (
      (writer.marks ?? []).some(([stream, began]) => overlaps(stream, began, seenAt)) ||
      streams.some((stream) => overlaps(stream, start, seenAt - SAME_EXPORT_MILLIS))
    );
  }
}
