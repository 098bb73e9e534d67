// A writer is one run of one process. Its levels count while it lives: until it says that it has ended, or is
// well overdue by its own interval. docs/numbers.md explains this to users.
import type { Steps } from '../util/steps';

/** OTel's default. It is assumed of a writer whose own is not known yet. */
export const DEFAULT_INTERVAL_MILLIS = 60_000;

/** Room for a report that is slow to be collected or to travel, on top of half an interval. */
const SLACK_MILLIS = 2000;
/** Reports that follow one another faster are parts of one, or flushes, and say nothing of the interval. */
export const MIN_GAP_MILLIS = 1000;
/** Version 1 stored no lifetimes, and counted a level that was this close to the newest one. */
const VERSION_1_MILLIS = 90_000;

/** When a writer that reported at this time, and not since, is taken to have ended. */
export function overdueAt(reportedAt: number, intervalMillis: number): number {
  return reportedAt + Math.round(1.5 * intervalMillis) + SLACK_MILLIS;
}

/** The rhythm of a writer that does not state its interval. */
export interface Pace {
  lastAt: number;
  /** Between its last four reports, at most. */
  gaps: number[];
}

export function paceAfter(pace: Pace | undefined, reportedAt: number): Pace {
  if (!pace) return { lastAt: reportedAt, gaps: [] };
  const gap = Math.round(reportedAt - pace.lastAt);
  const gaps = gap < MIN_GAP_MILLIS ? pace.gaps : [...pace.gaps.slice(-2), gap];
  return { lastAt: Math.max(pace.lastAt, reportedAt), gaps };
}

/** The median, so that neither one early flush nor one outage is taken for the interval. */
export function intervalOf({ gaps }: Pace): number {
  return gaps.toSorted((a, b) => a - b)[gaps.length >> 1] ?? DEFAULT_INTERVAL_MILLIS;
}

/**
 * Where one writer's series last stood.
 *
 *     at               until
 *     ●────── value ─────┤      it counts here, unless `endedAt` is at or after `at`
 */
export interface Standing {
  /** The latest report. It is missing where only the end was heard. */
  report?: { value: number; at: number; until: number | undefined };
  endedAt?: number;
}

/** By a hash of the writer and its series. Merging them gives the same in any order, and twice as once. */
export type Standings = Map<number, Standing>;

export function addStandings(into: Standings, other: Iterable<[number, Standing]>): void {
  for (const [key, theirs] of other) {
    const ours = into.get(key);
    if (!ours) {
      into.set(key, theirs);
      continue;
    }
    const isNewer = (theirs.report?.at ?? -Infinity) >= (ours.report?.at ?? -Infinity);
    const ends = [ours.endedAt, theirs.endedAt].flatMap((time) => time ?? []);
    into.set(key, {
      report: isNewer ? theirs.report : ours.report,
      endedAt: ends.length > 0 ? Math.max(...ends) : undefined,
    });
  }
}

/** Whether it may still count after this moment. */
export function outlasts(standing: Standing, moment: number): boolean {
  return isAlive(standing, moment, Infinity);
}

/** When the latest of their reports was made. */
export function latestReportAt(standings: Iterable<Standing>): number {
  let latest = -Infinity;
  for (const { report } of standings) latest = Math.max(latest, report?.at ?? -Infinity);
  return latest;
}

/** How the values of several live writers make one level. `last` is the one that was reported last. */
export const COMBINATIONS = ['sum', 'mean', 'min', 'max', 'last'] as const;
export type Combination = (typeof COMBINATIONS)[number];

/**
 * The level at a moment: by default the sum of the live writers' up-down counters, or the mean of their gauges.
 * Where none lives, an up-down counter is at zero, and a gauge stands at its latest value.
 */
export function* levelAt(
  isGauge: boolean,
  standings: Iterable<Standing>,
  moment: number,
  combination: Combination = isGauge ? 'mean' : 'sum',
): Steps<number | undefined> {
  // Each pass over a few hundred thousand writers takes long enough to be a step of its own.
  const all = [...standings];
  const latestAt = latestReportAt(all);
  yield;
  const current = withoutReplaced(all);
  yield;
  const live = current.filter((standing) => isAlive(standing, moment, latestAt));
  if (live.length === 0 && !isGauge) return 0;
  yield;
  const counted = live.length > 0 ? live : latestOf(all);
  const chosen = combination === 'last' ? latestOf(counted) : counted;
  yield;
  return combined(valuesOf(chosen), combination);
}

function combined(values: number[], combination: Combination): number | undefined {
  if (values.length === 0) return undefined;
  if (combination === 'sum') return sumOf(values);
  if (combination === 'min') return values.reduce((least, value) => Math.min(least, value));
  if (combination === 'max') return values.reduce((most, value) => Math.max(most, value));
  const mean = sumOf(values) / values.length;
  return Number.isFinite(mean) ? mean : sumOf(values.map((value) => value / values.length));
}

/** One report may hold several series that are merged here, and none of those is later than the others. */
function latestOf(standings: Standing[]): Standing[] {
  const latestAt = latestReportAt(standings);
  return standings.filter(({ report }) => report?.at === latestAt);
}

/**
 * A writer that runs through the server's upgrade has a standing of version 1 and a new one, and nothing links them.
 * So each new standing takes the place of an old one: the earliest, whose writer was the next to report.
 */
function withoutReplaced(standings: Standing[]): Standing[] {
  const isOld = ({ report }: Standing): boolean => report !== undefined && report.until === undefined;
  const current = standings.filter((standing) => !isOld(standing));
  if (current.length === standings.length) return standings;
  const newestAt = latestReportAt(standings);
  const old = standings.filter((standing) => isOld(standing) && isAlive(standing, newestAt, newestAt));
  old.sort((a, b) => (a.report?.at ?? 0) - (b.report?.at ?? 0));
  return [...old.slice(current.length), ...current];
}

const valuesOf = (standings: Standing[]): number[] =>
  standings.map(({ report }) => report?.value).filter((value) => value !== undefined);
const sumOf = (values: number[]): number => values.reduce((sum, value) => sum + value, 0);

function isAlive({ report, endedAt = -Infinity }: Standing, moment: number, newestAt: number): boolean {
  if (!report || endedAt >= report.at) return false;
  return report.until === undefined ? report.at >= newestAt - VERSION_1_MILLIS : moment < report.until;
}
