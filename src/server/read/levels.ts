import { type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { settled } from '../../aggregate/merge';
import { addStandings, outlasting, type Standings } from '../../aggregate/writer';
import { ensure } from '../../util/maps';

/** Takes merged levels from one window to the next, and carries along the writers that are still alive. */
export class Levels {
  private readonly alive = new Map<string, Standings>();

  /** Notes what was reported before the windows that are asked for. */
  remember(aggregate: PartialAggregate): void {
    if (aggregate.standings)
      addStandings(
        ensure(this.alive, seriesKey(aggregate), () => new Map()),
        aggregate.standings,
      );
  }

  /** A window's aggregate as it stands at a moment. Undefined for a gauge of which only the end was heard. */
  settle(aggregate: PartialAggregate, moment: number): PartialAggregate | undefined {
    if (!aggregate.standings) return aggregate;
    const key = seriesKey(aggregate);
    const earlier = outlasting(this.alive.get(key) ?? new Map(), moment);
    const level = settled(aggregate, moment, earlier);
    addStandings(earlier, aggregate.standings);
    this.alive.set(key, earlier);
    return level.last === undefined && level.kind === 'gauge' ? undefined : level;
  }
}
