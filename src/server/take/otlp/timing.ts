// A stock sender states neither its interval nor its clock. Both follow from when its reports are dated and arrive.
import { intervalOf, type Pace, paceAfter } from '../../../aggregate/writer';

/** A clock that is behind by more than this is not allowed for. */
const MAX_LAG_MILLIS = 5 * 60_000;
/** A report that is dated further ahead than this has a wrong clock. */
const MAX_LEAD_MILLIS = 30_000;

export interface Timing {
  pace: Pace;
  /** How far its last report was behind our clock. */
  lagMillis: number;
  /** How much longer its levels count, because its clock or its way here is behind. */
  allowanceMillis?: number;
  /** The time of the report that came last, if an earlier one is dated later. */
  behindAt?: number;
  /** How many such reports have come in its rhythm, which shows that its clock was set back. */
  reportsSinceSetBack?: number;
}

export function timingAfter(before: Timing | undefined, reportedAt: number, now: number): Timing {
  const lagMillis = Math.round(now - reportedAt);
  if (!before) return { pace: paceAfter(undefined, reportedAt), lagMillis };
  // A jump of its clock is no gap between reports.
  const pace = hasJumped(before, lagMillis)
    ? { lastAt: reportedAt, gaps: before.pace.gaps }
    : paceAfter(before.pace, reportedAt);
  // Late reports that arrive in their rhythm are a live writer's. Those that come in a burst are a backlog, and
  // their writer may have ended long ago, so they earn no more time than it had.
  const isSteady = before.lagMillis - lagMillis < intervalOf(pace) / 2;
  const wasSetBack = isSteady && followsSetBack(before, reportedAt, pace);
  const isInRhythm = wasSetBack || (isSteady && before.pace.lastAt < reportedAt);
  const most = isInRhythm ? MAX_LAG_MILLIS : (before.allowanceMillis ?? 0);
  const timing: Timing = { pace, lagMillis, allowanceMillis: Math.max(0, Math.min(lagMillis, most)) };
  const isPartOfLast = reportedAt === before.behindAt;
  if (reportedAt < pace.lastAt || wasSetBack || isPartOfLast) timing.behindAt = reportedAt;
  if (wasSetBack) timing.reportsSinceSetBack = (before.reportsSinceSetBack ?? 0) + 1;
  else if (isPartOfLast) timing.reportsSinceSetBack = before.reportsSinceSetBack;
  return timing;
}

/** If its clock has just jumped ahead of ours, how far it was behind until then. Otherwise 0. */
export function lagBeforeJump(before: Timing | undefined, reportedAt: number, now: number): number {
  return before && hasJumped(before, now - reportedAt) ? Math.max(0, before.lagMillis) : 0;
}

/** Reports that were overtaken come together. Those of a clock that was set back come one interval apart. */
function followsSetBack(before: Timing, reportedAt: number, pace: Pace): boolean {
  const isStillBehind = reportedAt <= before.pace.lastAt && pace.lastAt === before.pace.lastAt;
  return isStillBehind && reportedAt - (before.behindAt ?? Infinity) >= intervalOf(pace) / 2;
}

/** Ahead of our clock, or back from there. */
function hasJumped(before: Timing, lagMillis: number): boolean {
  const [wasAhead, isAhead] = [before.lagMillis, lagMillis].map((lag) => -lag > MAX_LEAD_MILLIS);
  return wasAhead !== isAhead;
}
