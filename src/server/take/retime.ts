// Brings the times of a request to the server's clock.
import type { IncomingMessage } from 'node:http';
import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Standings } from '../../aggregate/writer';
import { SENT_AT_HEADER } from '../../sinks/extension';
import type { SteadyClock } from '../clock';
import type { Retention } from '../windows';

/** A clock that is off by less is left alone: the difference may be the request's own time on its way. */
const SKEW_MILLIS = 30_000;

/** How a sender's clock compares with ours, in milliseconds. */
export interface Clocks {
  now: number;
  /** What is added to its times. */
  skew: number;
  /** How far it is behind, where that is too little to correct. */
  lag: number;
}

/** Tells our own clock what the sender's says, too. */
export function clocksOf(request: IncomingMessage, clock: SteadyClock): Clocks {
  const now = Date.now();
  const behind = now - Number(request.headers[SENT_AT_HEADER] || NaN);
  // Also false for NaN, and for what no clock shows.
  if (!(Math.abs(behind) < Number.MAX_SAFE_INTEGER)) return { now, skew: 0, lag: 0 };
  clock.hear(now - behind);
  if (Math.abs(behind) > SKEW_MILLIS) return { now, skew: Math.round(behind), lag: 0 };
  // A smaller difference still decides whether a writer looks overdue.
  return { now, skew: 0, lag: Math.max(0, Math.round(behind)) };
}

/** Moves a point to our clock. True if its time could not be believed, so that it is now stored as of now. */
export function retime(aggregate: PartialAggregate, { skew, now }: Clocks, retention: Retention): boolean {
  const sentEnd = aggregate.end;
  const length = Math.min(Math.max(0, sentEnd - aggregate.start), now);
  const corrected = sentEnd + skew;
  // A time in the future, or older than the data that is kept in detail, is a wrong clock's.
  const isWrong = corrected > now || corrected < now - retention['5m'];
  aggregate.end = isWrong ? now : corrected;
  aggregate.start = aggregate.end - length;
  if (aggregate.end !== sentEnd) {
    shift(aggregate.standings, sentEnd, aggregate.end);
    aggregate.exemplars = aggregate.exemplars?.map((each) => ({
      ...each,
      time: aggregate.end + (each.time - sentEnd),
    }));
  }
  return isWrong && Math.abs(corrected - now) > SKEW_MILLIS;
}

/** Each time keeps its distance from the point's. Adding `to - from` would lose `to` where `from` is huge. */
function shift(standings: Standings | undefined, from: number, to: number): void {
  const moved = (time: number): number => to + (time - from);
  for (const standing of standings?.values() ?? []) {
    const { report } = standing;
    if (report) report.at = moved(report.at);
    if (report?.until) report.until = moved(report.until);
    if (standing.endedAt !== undefined) standing.endedAt = moved(standing.endedAt);
  }
}
