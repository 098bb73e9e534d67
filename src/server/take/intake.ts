import type { IncomingMessage } from 'node:http';
import { isLevel, type PartialAggregate, renamed, seriesKey, streamKey } from '../../aggregate/aggregate';
import { sharedOverflow } from '../../aggregate/aggregate-set';
import { joinAttributes, OVERFLOW, pickAttributes } from '../../aggregate/attributes';
import { type Batch, identity, type Source } from '../../aggregate/batch';
import { standingOf } from '../../aggregate/merge';
import { DEFAULT_INTERVAL_MILLIS, type Standings } from '../../aggregate/writer';
import { matcher } from '../../delivery/shape';
import { SENT_AT_HEADER } from '../../sinks/extension';
import { hashText } from '../../util/text';
import type { SteadyClock } from '../clock';
import { INSTANCE } from '../hosts';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { type Outcome, type Process, processKey, type Store, type Submission } from '../store/store';
import type { Retention } from '../windows';
import { LOOK_BACK_MILLIS } from '../windows';
import { LiveProjects } from './series-limit';

/** A clock that is off by less is left alone: the difference may be the request's own time on its way. */
const SKEW_MILLIS = 30_000;
/** Room for overflow series beyond a project's limit, before they share one for each kind. */
const OVERFLOW_SERIES = 1000;

export interface IntakeOptions {
  resourceAttributes: readonly string[];
  maxSeries: number;
  retention: Retention;
}

/** A decoded request, in any protocol. */
export interface Arrival extends Pick<Submission, 'project' | 'baselines'> {
  request: IncomingMessage;
  id?: string | string[];
  batches: readonly Batch[];
  /** Our exporters keep a refused request's data nowhere, so their series past the limit are folded. */
  foldsOverflow?: boolean;
}

/** How a sender's clock compares with ours, in milliseconds. */
interface Clocks {
  now: number;
  /** What is added to its times. */
  skew: number;
  /** How far it is behind, where that is too little to correct. */
  lag: number;
}

/** Gives each point its series and its time, holds projects to their limits, and stores the result. */
export class Intake {
  readonly counts = { stored: 0, rejected: 0, duplicates: 0, overflowed: 0, retimed: 0 };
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
  take({
    request,
    project,
    id: given,
    batches,
    baselines,
    foldsOverflow = false,
  }: Arrival): Promise<Outcome> {
    const now = Date.now();
    const behind = now - Number(request.headers[SENT_AT_HEADER] || NaN);
    if (Number.isFinite(behind)) this.clock.hear(now - behind);
    const skew = Math.abs(behind) > SKEW_MILLIS && Number.isFinite(behind) ? Math.round(behind) : 0;
    // A smaller difference still decides whether a writer looks overdue.
    const lag = skew === 0 && behind > 0 ? Math.round(behind) : 0;
    const aggregates = ([] as PartialAggregate[]).concat(
      ...batches.map((batch) => this.place(batch, { skew, lag, now })),
    );

    const points = this.limit(project, aggregates, foldsOverflow);
    const processes = batches.flatMap(({ source }) => this.processOf(project, source, skew, now));
    const id = given && /^[!-~]{1,128}$/.test(String(given)) ? String(given).toLowerCase() : undefined;
    return this.counted(this.store.accept({ project, id, points, processes, baselines }), points.length);
  }

  private async counted(accepting: Promise<Outcome>, points: number): Promise<Outcome> {
    const outcome = await accepting;
    if (outcome === 'applied') this.counts.stored += points;
    if (outcome === 'duplicate') this.counts.duplicates++;
    return outcome;
  }

  private place({ source, aggregates }: Batch, { skew, lag, now }: Clocks): readonly PartialAggregate[] {
    const who = identity(source);
    const shared = pickAttributes(who, this.isKept);
    // So that a query can show each process's level.
    const ofLevels = pickAttributes(who, (key) => key === INSTANCE || key in shared);
    const [hasShared, hasOfLevels] = [shared, ofLevels].map((added) => Object.keys(added).length > 0);
    if (JSON.stringify(ofLevels).length * aggregates.length > LIMITS.decodedBytes) {
      throw new Refusal(413, 'PayloadTooLarge', 'The resource is too large for so many points');
    }
    for (const aggregate of aggregates) {
      const sentEnd = aggregate.end;
      if (isLevel(aggregate)) aggregate.standings ??= standingsOf(aggregate, source, lag);
      if (isLevel(aggregate) ? hasOfLevels : hasShared) {
        aggregate.attributes = joinAttributes(isLevel(aggregate) ? ofLevels : shared, aggregate.attributes);
      }
      const length = Math.min(Math.max(0, aggregate.end - aggregate.start), now);
      aggregate.end += skew;
      // A time in the future, or older than the data that is kept in detail, is a wrong clock's.
      if (aggregate.end > now || aggregate.end < now - this.options.retention['5m']) {
        if (Math.abs(aggregate.end - now) > SKEW_MILLIS) this.counts.retimed++;
        aggregate.end = now;
      }
      aggregate.start = aggregate.end - length;
      if (aggregate.end !== sentEnd) shift(aggregate.standings, aggregate.end - sentEnd);
    }
    return aggregates;
  }

  private limit(
    project: string,
    aggregates: PartialAggregate[],
    foldsOverflow: boolean,
  ): Submission['points'] {
    const { maxSeries } = this.options;
    const live = this.live.of(project);
    const added = new Set<number>();
    const fitted = (aggregate: PartialAggregate, room: number): Submission['points'][number] | undefined => {
      const key = seriesKey(aggregate);
      const hash = hashText(key);
      if (!live.hear(hash) && !added.has(hash)) {
        if (live.size + added.size >= room) return undefined;
        added.add(hash);
      }
      return [key, aggregate];
    };
    const points = aggregates.map((aggregate) => {
      const point = fitted(aggregate, maxSeries);
      if (point) return point;
      if (!foldsOverflow)
        throw new Refusal(
          422,
          'TooManySeries',
          `The project ${project} is at its limit of ${maxSeries} series`,
        );
      this.counts.overflowed++;
      const own = fitted(renamed(aggregate, aggregate.name, OVERFLOW), maxSeries + OVERFLOW_SERIES);
      return own ?? (fitted(sharedOverflow(aggregate), Infinity) as Submission['points'][number]);
    });
    for (const hash of added) live.add(hash);
    return points;
  }

  /** Processes are limited as series are, in a count of their own. */
  private processOf(project: string, source: Source, skew: number, now: number): Process[] {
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
    if (!live.hear(hash) && live.size >= this.options.maxSeries) return [];
    live.add(hash);
    return [process];
  }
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

function shift(standings: Standings | undefined, millis: number): void {
  for (const standing of standings?.values() ?? []) {
    const { report } = standing;
    if (report) report.at += millis;
    if (report?.until) report.until += millis;
    if (standing.endedAt !== undefined) standing.endedAt += millis;
  }
}
