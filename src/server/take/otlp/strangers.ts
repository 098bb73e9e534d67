// A sender with no instance id and no running total is known again only by a start time that it repeats or goes on
// from. A gauge that is set now and then has neither, so each of its reports comes from a *stranger*. One sender's
// windows never overlap: a stranger's gauge takes the place of those that other strangers reported before it began.
import { DEFAULT_INTERVAL_MILLIS, MIN_GAP_MILLIS, overdueAt } from '../../../aggregate/writer';
import type { Account, Sighting } from './ledger';

/** For one resource. Past this, a stranger's gauge counts until it is overdue. */
const MAX_SIGHTINGS = 10_000;

const follows = (later: Sighting, earlier: Sighting): boolean =>
  later.start >= earlier.end && later.end - earlier.end >= MIN_GAP_MILLIS;

/** The gauges of one resource's strangers, as one report finds and leaves them. */
export class Strangers {
  isChanged = false;
  readonly gauges: NonNullable<Account['gauges']> = {};
  private count = 0;

  constructor(stored: Account['gauges'], reportedAt: number) {
    for (const [stream, all] of Object.entries(stored ?? {})) {
      const alive = all.filter(({ end }) => reportedAt < overdueAt(end, DEFAULT_INTERVAL_MILLIS));
      if (alive.length > 0) this.gauges[stream] = alive;
      if (alive.length < all.length) this.isChanged = true;
      this.count += alive.length;
    }
  }

  /** Gives the writers whose gauge a point replaces, and when it was itself replaced if it has been overtaken. */
  meet(stream: number, point: Sighting, isStranger: boolean): { replaced: number[]; replacedAt: number } {
    const before = this.gauges[stream] ?? [];
    const others = before.filter(({ writer }) => writer !== point.writer);
    const replaced = others.filter(
      (other) => follows(point, other) && point.end < (other.replacedAt ?? Infinity),
    );
    for (const other of replaced) other.replacedAt = point.end;
    const isNoted = isStranger && this.count < MAX_SIGHTINGS;
    if (isNoted || replaced.length > 0 || others.length < before.length) {
      this.gauges[stream] = isNoted ? [...others, point] : others;
      this.count += this.gauges[stream].length - before.length;
      this.isChanged = true;
    }
    return {
      replaced: replaced.map(({ writer }) => writer),
      replacedAt: Math.min(...others.filter((other) => follows(other, point)).map(({ end }) => end)),
    };
  }
}
