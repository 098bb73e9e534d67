import { type PartialAggregate, renamed, seriesKey } from '../../aggregate/aggregate';
import { settled } from '../../aggregate/merge';
import {
  addStandings,
  type Combination,
  latestReportAt,
  outlasts,
  type Standings,
} from '../../aggregate/writer';
import { ensure } from '../../util/maps';
import type { Steps } from '../../util/steps';

/** Takes merged levels from one window to the next, and carries along the writers that still matter. */
export class Levels {
  private readonly carried = new Map<string, Standings>();

  /** Without a combination, up-down counters add and gauges are averaged. */
  constructor(private readonly combination?: Combination) {}

  /** Notes what was reported before the windows that are asked for. Returns how many writers were new. */
  remember(aggregate: PartialAggregate): number {
    if (!aggregate.standings) return 0;
    const standings = this.carriedFor(aggregate);
    const known = standings.size;
    addStandings(standings, aggregate.standings);
    return standings.size - known;
  }

  /** Lets go of a series, by its key, after its last window. */
  forget(key: string): void {
    this.carried.delete(key);
  }

  /** A window's aggregate as it stands at a moment. Undefined for a gauge that has only ended in it. */
  *settle(aggregate: PartialAggregate, moment: number): Steps<PartialAggregate | undefined> {
    const { standings: own, kind } = aggregate;
    if (!own) return aggregate;
    const standings = this.carriedFor(aggregate);
    // Merged before any is let go: a report that comes late must not bring back a writer that has ended since.
    for (const writer of own) yield addStandings(standings, [writer]);
    const latestAt = latestReportAt(standings.values());
    let isAnyAlive = false;
    for (const [key, standing] of standings) {
      const isGaugesLatest = kind === 'gauge' && standing.report?.at === latestAt;
      if (outlasts(standing, moment)) isAnyAlive = true;
      else if (!own.has(key) && !isGaugesLatest) standings.delete(key);
      yield;
    }
    if (kind === 'gauge' && !isAnyAlive && latestReportAt(own.values()) === -Infinity) return undefined;
    const ofAllWriters = renamed(aggregate, aggregate.name);
    ofAllWriters.standings = standings;
    return yield* settled(ofAllWriters, moment, this.combination);
  }

  private carriedFor(aggregate: PartialAggregate): Standings {
    return ensure(this.carried, seriesKey(aggregate), () => new Map());
  }
}
