import type { IncomingMessage } from 'node:http';
import { isLevel, type PartialAggregate, renamed, streamKey } from '../../aggregate/aggregate';
import { sharedOverflow } from '../../aggregate/aggregate-set';
import { type Attributes, joinAttributes, OVERFLOW, pickAttributes } from '../../aggregate/attributes';
import { identity, type Source } from '../../aggregate/batch';
import { standingOf } from '../../aggregate/merge';
import { DEFAULT_INTERVAL_MILLIS, type Standings } from '../../aggregate/writer';
import { matcher } from '../../delivery/shape';
import { BYTES } from '../../encoding/budget';
import type { Received } from '../../encoding/codec';
import { DEFAULT_BINS } from '../../sketch/limits';
import { inTurns, POINTS_A_STEP, type Steps } from '../../util/steps';
import { hashText } from '../../util/text';
import type { SteadyClock } from '../clock';
import { INSTANCE } from '../hosts';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { Relabeller } from '../relabeller';
import { Sorter } from '../store/pieces';
import {
  type Outcome,
  type Point,
  type Process,
  processKey,
  type Store,
  type Submission,
} from '../store/store';
import type { Retention } from '../windows';
import { LOOK_BACK_MILLIS } from '../windows';
import { type Loan, SharedMemory } from './memory';
import { type Clocks, clocksOf, retime } from './retime';
import { type Holder, LiveProjects, type LiveSeries, SeriesHashes } from './series-limit';

/** Room for overflow series beyond a project's limit, before they share one for each kind. */
const OVERFLOW_SERIES = 1000;
/** No count comes near this, and any number of counts below it add up to a finite one. */
const MAX_COUNT = 1e100;
/** A request that is larger than this in memory is encoded in turns, before the store gets it. */
const SMALL_BYTES = 1 << 20;

export interface IntakeOptions {
  resourceAttributes: readonly string[];
  maxSeries: number;
  retention: Retention;
}

/** A decoded request, in any protocol. */
export interface Arrival extends Pick<Submission, 'project' | 'baselines'> {
  request: IncomingMessage;
  id?: string | string[];
  batches: readonly Received[];
  loan: Loan;
  /** How many points its decoder has left out. */
  rejected?: number;
  /** Its sender drops what is refused, so even if none of its series is known, those past the limit are folded. */
  isNeverRefused?: boolean;
}

/** What became of a request, and of those of its points that were not stored as they came. */
export interface Receipt {
  outcome: Outcome;
  rejected: number;
  overflowed: number;
}

/** A request on its way to the store. */
interface Prepared extends Omit<Receipt, 'outcome'> {
  submission: Submission;
  stored: number;
}

/** Gives each point its series and its time, holds projects to their limits, and stores the result. */
export class Intake {
  readonly counts = { stored: 0, rejected: 0, duplicates: 0, overflowed: 0, retimed: 0 };
  readonly memory = new SharedMemory();
  readonly live = new LiveProjects();
  private readonly liveProcesses = new LiveProjects();
  private readonly isKept: (key: string) => boolean;

  constructor(
    private readonly store: Store,
    private readonly clock: SteadyClock,
    private readonly options: IntakeOptions,
  ) {
    this.isKept = matcher(options.resourceAttributes);
  }

  /** Takes ownership of the aggregates. Not async: a waiting frame would keep them from the collector. */
  take(arrival: Arrival): Promise<Receipt> {
    return inTurns(this.prepare(arrival)).then(({ submission, ...counts }) =>
      this.counted(this.store.accept(submission), counts),
    );
  }

  private async counted(accepting: Promise<Outcome>, counts: Omit<Prepared, 'submission'>): Promise<Receipt> {
    const outcome = await accepting;
    const { stored, rejected, overflowed } = counts;
    if (outcome === 'duplicate') this.counts.duplicates++;
    if (outcome === 'applied') {
      this.counts.stored += stored;
      this.counts.rejected += rejected;
      this.counts.overflowed += overflowed;
    }
    return { outcome, rejected, overflowed };
  }

  private *prepare(arrival: Arrival): Steps<Prepared> {
    const { request, project, id: given, batches, baselines, loan } = arrival;
    const clocks = clocksOf(request, this.clock);
    const points: Point[] = [];
    const processes: Process[] = [];
    let { rejected = 0 } = arrival;
    let overflowed = 0;
    for (const batch of batches) {
      const placed = yield* this.place(batch, clocks, loan);
      rejected += batch.aggregates.length - placed.length;
      overflowed += yield* this.limit(arrival, batch.source, placed, clocks.now);
      for (const point of placed) points.push(point);
      processes.push(...this.processOf(project, batch.source, clocks));
      yield;
    }
    const id = given && /^[!-~]{1,128}$/.test(String(given)) ? String(given).toLowerCase() : undefined;
    const whole = { project, id, points, processes, baselines };
    const submission = isSmall(points) ? whole : yield* Sorter.encoded(whole);
    return { submission, stored: points.length, rejected, overflowed };
  }

  /** Leaves out the points that could not be merged with others. */
  private *place({ source, aggregates, verbatim }: Received, clocks: Clocks, loan: Loan): Steps<Point[]> {
    const who = identity(source);
    const shared = pickAttributes(who, this.isKept);
    // So that a query can show each process's level.
    const ofLevels = pickAttributes(who, (key) => key === INSTANCE || key in shared);
    const addedBytes = JSON.stringify(ofLevels).length * aggregates.length;
    if (addedBytes > LIMITS.decodedBytes)
      throw new Refusal(413, 'PayloadTooLarge', 'The resource is too large for so many points');
    loan.draw(addedBytes);
    const [forOthers, forLevels] = [shared, ofLevels].map(joiningWith);
    const points: Point[] = [];
    for (let at = 0; at < aggregates.length; at++) {
      const aggregate = aggregates[at];
      if ((aggregate.sketch?.count ?? 0) > MAX_COUNT) continue;
      if (isLevel(aggregate)) aggregate.standings ??= standingsOf(aggregate, source, clocks.lag);
      if (retime(aggregate, clocks, this.options.retention)) this.counts.retimed++;
      const json = (isLevel(aggregate) ? forLevels : forOthers).relabel(aggregate);
      // A level is stored with its standings, and so not as it came.
      points.push({ aggregate, json, verbatim: isLevel(aggregate) ? undefined : verbatim?.[at] });
      if (at % POINTS_A_STEP === 0) yield;
    }
    return points;
  }

  /** Puts overflow series in the place of the points whose series have no room. Returns how many those are. */
  private *limit(
    { project, isNeverRefused }: Arrival,
    source: Source,
    points: Point[],
    now: number,
  ): Steps<number> {
    const live = this.live.of(project);
    const holder = live.holderFor(source, now);
    const hashes: number[] = [];
    let hasKnown = false;
    const added = new Set<number>();
    const seriesHashes = new SeriesHashes();
    for (const { aggregate, json } of points) {
      const hash = seriesHashes.of(aggregate, json);
      hashes.push(hash);
      if (live.renew(hash, holder, now)) hasKnown = true;
      else added.add(hash);
      if (hashes.length % POINTS_A_STEP === 0) yield;
    }
    if (added.size === 0) return 0;

    const ofOthers = this.live.seriesCount - live.size;
    const room = Math.min(this.options.maxSeries, LIMITS.liveSeries - ofOthers);
    if (live.size + added.size > room) live.reclaim(now, holder);
    // Such a sender has no other way to learn of the limit, and loses nothing that counted before.
    if (live.size + added.size > room && !hasKnown && !isNeverRefused)
      throw new Refusal(422, 'TooManySeries', `The project ${project} is at its limit of ${room} series`);
    let overflowed = 0;
    for (const [at, hash] of hashes.entries()) {
      if (live.has(hash) || live.size < room) live.hold(hash, holder, now);
      else {
        points[at] = overflowOf(points[at].aggregate, live, room, holder, now);
        overflowed++;
      }
      yield;
    }
    return overflowed;
  }

  /** Processes are limited as series are, in a count of their own. */
  private processOf(project: string, source: Source, { skew, now }: Clocks): Process[] {
    const who = identity(source);
    const [name, host, instance] = ['service.name', 'host.name', INSTANCE].map((key) =>
      String(who[key] ?? ''),
    );
    if (!name && !host && !instance) return [];
    const startedAt =
      source.startedAt > 0 ? Math.max(0, Math.min(Math.round(source.startedAt + skew), now)) : 0;
    const process = { name, host, instance, startedAt, lastSeen: now };
    const live = this.liveProcesses.of(project);
    const hash = hashText(processKey(process));
    const holder = live.holderFor(source, now);
    if (!live.has(hash)) {
      // With its writer, a process takes about as much memory as eight series.
      const ofOthers = this.liveProcesses.seriesCount - live.size;
      const room = Math.min(this.options.maxSeries, LIMITS.liveSeries / 8 - ofOthers);
      if (live.size >= room) live.reclaim(now, holder);
      if (live.size >= room) return [];
    }
    live.hold(hash, holder, now);
    return [process];
  }
}

function joiningWith(resource: Attributes): Relabeller {
  const isEmpty = Object.keys(resource).length === 0;
  return new Relabeller((attributes) => (isEmpty ? attributes : joinAttributes(resource, attributes)));
}

/** Its metric's own overflow series, or else the one that all of its kind share. */
function overflowOf(
  aggregate: PartialAggregate,
  live: LiveSeries,
  room: number,
  holder: Holder,
  now: number,
): Point {
  const json = JSON.stringify(OVERFLOW);
  const hashes = new SeriesHashes();
  const own = renamed(aggregate, aggregate.name, OVERFLOW);
  const hasRoom = live.has(hashes.of(own, json)) || live.size < room + OVERFLOW_SERIES;
  const overflow = hasRoom ? own : sharedOverflow(aggregate);
  live.hold(hashes.of(overflow, json), holder, now);
  return { aggregate: overflow, json, verbatim: undefined };
}

function isSmall(points: readonly Point[]): boolean {
  let bytes = 0;
  for (const { aggregate, json } of points) {
    const { name, sketch } = aggregate;
    bytes += BYTES.point + name.length + json.length + (sketch?.binBytes ?? 0);
    // However few bins a fine sketch has, one merge may make all the others.
    if (sketch && sketch.maxBins > DEFAULT_BINS) bytes += sketch.maxBins;
  }
  return bytes <= SMALL_BYTES;
}

function standingsOf(
  level: PartialAggregate,
  { instance, intervalMillis, hasEnded }: Source,
  lag: number,
): Standings {
  // An exporter of version 1 does not state its interval, but its windows show one that is longer than usual.
  const shown = Math.min(Math.max(level.end - level.start, DEFAULT_INTERVAL_MILLIS), LOOK_BACK_MILLIS);
  const standing = standingOf(level, intervalMillis ?? shown);
  if (standing.report?.until) standing.report.until += lag;
  if (hasEnded) standing.endedAt = level.end;
  return new Map([[hashText(instance + streamKey(level)), standing]]);
}
