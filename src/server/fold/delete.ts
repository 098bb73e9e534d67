// Removes a metric's series from all that is stored. Running it again finishes one that was cut short.

import { setTimeout as sleep } from 'node:timers/promises';
import { type PartialAggregate, renamed, seriesKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { groupBy } from '../../util/maps';
import { inSlices } from '../../util/slices';
import { acrossHosts, INSTANCE } from '../hosts';
import { Refusal } from '../http/refusal';
import { invalid } from '../read/parameters';
import type { Selection } from '../read/where';
import {
  type Backlog,
  type Lane,
  type MetricId,
  type RowId,
  SHARDS,
  type Store,
  TIERS,
} from '../store/store';
import { pack, type Unpacker } from '../store/stored';
import { hasLostInstance, INSTANCE_IS_NOT_KEPT, lostInOverflow } from '../unkept';
import { expiredBefore, type Retention, TOTAL } from '../windows';
import { BYTES_AT_ONCE, type Folder } from './fold';

const NOTE = 'deleting';
/** A deletion whose server has died holds up its metric's folding for this long. */
const CLAIM_MILLIS = 30_000;
const MAX_TRIES = 50;

export interface Deleted {
  /** One series in one stored window is a point. */
  points: number;
  /** Windows in which a host's share stays, since only the sum over all hosts is still kept there. */
  keptWindows: number;
}

/** While a metric is being deleted from, its new pieces wait. */
export async function metricBeingDeleted(store: Store): Promise<(metric: MetricId) => boolean> {
  const { project, name, at = 0 } = JSON.parse((await store.note(NOTE)) ?? '{}');
  const isClaimed = Math.abs(Date.now() - at) < CLAIM_MILLIS;
  return (metric) => isClaimed && metric.project === project && metric.name === name;
}

const windowKey = ({ resolution, start }: RowId): string => `${resolution} ${start}`;

export class Deleter {
  private isRunning = false;

  constructor(
    private readonly store: Store,
    private readonly folder: Folder,
    private readonly unpacker: Unpacker,
    private readonly hostRetention: Retention,
  ) {}

  /** What arrives meanwhile is kept. One deletion runs at a time. */
  async delete(metric: MetricId, selection: Selection): Promise<Deleted> {
    const { store } = this;
    const claim = async (): Promise<boolean> => {
      const isOurs = await store.lease(NOTE, CLAIM_MILLIS);
      if (isOurs) await store.setNote(NOTE, JSON.stringify({ ...metric, at: Date.now() }));
      return isOurs;
    };
    const busy = new Refusal(503, 'Busy', 'Another deletion is running');
    if (this.isRunning) throw busy;
    this.isRunning = true;
    let renewal: NodeJS.Timeout | undefined;
    try {
      if (!(await claim())) throw busy;
      renewal = setInterval(() => claim().catch(() => {}), CLAIM_MILLIS / 4).unref();
      // Folding needs room, and a whole metric may be deleted just because the store has none.
      let discarded = 0;
      await this.clearBacklog(metric, async (lane) => {
        if (!selection.isEverything) return this.folder.fold(lane, await store.sealed(lane.shard));
        discarded += await this.discard(lane);
        return true;
      });
      const { points, keptWindows } = await this.deleteRows(metric, selection);
      await store.unlist(metric);
      return { points: points + discarded, keptWindows };
    } finally {
      this.isRunning = false;
      clearInterval(renewal);
      if (renewal) await store.setNote(NOTE, '{}').then(() => store.lease(NOTE, 1));
    }
  }

  /** All lanes are counted at one moment, so that each request is then in the rows of both its tiers, or of neither. */
  private async clearBacklog(metric: MetricId, clear: (lane: Backlog) => Promise<boolean>): Promise<void> {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const all = await Promise.all(Array.from({ length: SHARDS }, (_, shard) => this.store.lanes(shard)));
      let isWhole = true;
      for (const lane of all
        .flat()
        .filter(({ project, name }) => project === metric.project && name === metric.name))
        isWhole &&= await clear(lane);
      if (isWhole) return;
      await sleep(100);
    }
    throw contested();
  }

  /** Removes the pieces that were counted, and gives the number of their points. */
  private async discard(lane: Backlog): Promise<number> {
    const { store } = this;
    const piecesAtOnce = Math.ceil(lane.pieces * Math.min(1, BYTES_AT_ONCE / lane.bytes));
    let points = 0;
    for (let left = lane.pieces, tries = 0; left > 0; ) {
      const unfolded = await store.unfolded(lane, Math.min(left, piecesAtOnce));
      if (unfolded.pieces.length === 0) break;
      if (await store.fold(lane, unfolded, [], await store.sealed(lane.shard))) {
        left -= unfolded.pieces.length;
        await inSlices(this.unpacker.unpack(lane, unfolded.pieces), () => points++);
      } else if (++tries === MAX_TRIES) throw contested();
    }
    return points;
  }

  private async deleteRows(metric: MetricId, given: Selection): Promise<Deleted> {
    const rows: [Lane, RowId][] = [];
    for (const tier of TIERS) {
      for (let shard = 0; shard < SHARDS; shard++) {
        const lane = { ...metric, tier, shard };
        for (const id of await this.store.rowIds(lane)) rows.push([lane, id]);
      }
    }
    await this.refuseUnkept(rows, given);
    // An overflow series holds the values of series that the conditions would have spared.
    const selection: Selection = {
      ...given,
      matches: (attributes) => given.matches(attributes) && !lostInOverflow(attributes, given.keys),
    };
    const isByHost = selection.tier === 'hosts';
    // First, while the hosts' rows are whole, so that running it again finishes a deletion that was cut short.
    const keptWindows = isByHost ? await this.mergeAllAgain(rows, selection) : 0;
    let points = 0;
    for (const [lane, id] of rows) {
      if (!(isByHost && lane.tier === 'merged')) points += await this.filterRow(lane, id, selection);
    }
    return { points, keptWindows };
  }

  /** A condition on an attribute that is not stored would hold for all series or for none, whatever was sent. */
  private async refuseUnkept(
    rows: [Lane, RowId][],
    { tier, keys, keysMetByAbsence }: Selection,
  ): Promise<void> {
    const unseen = new Set(keysMetByAbsence);
    const isByInstance = keys.includes(INSTANCE);
    let hasSeries = false;
    for (const [lane, id] of rows.filter(([lane]) => lane.tier === 'plain' || lane.tier === tier)) {
      if (unseen.size === 0 && !isByInstance) return;
      await inSlices(await this.aggregatesOf(lane, id), (series) => {
        hasSeries = true;
        if (isByInstance && hasLostInstance(series) && !lostInOverflow(series.attributes, [INSTANCE]))
          throw invalid(`Nothing was deleted: ${INSTANCE_IS_NOT_KEPT}`);
        for (const key of unseen) if (Object.hasOwn(series.attributes, key)) unseen.delete(key);
      });
    }
    const [key] = unseen;
    if (hasSeries && key !== undefined)
      throw invalid(
        `Nothing was deleted: no stored series of this metric has ${key.slice(0, 100)}, so that condition would spare none`,
      );
  }

  /** Gives the number of windows whose hosts are no longer kept apart. */
  private async mergeAllAgain(rows: [Lane, RowId][], selection: Selection): Promise<number> {
    const hostsKeptSince = expiredBefore(this.hostRetention, Date.now());
    // A host's share of the running totals stays: they must not go down.
    const windows = groupBy(
      rows.filter(([{ tier }, id]) => tier !== 'plain' && id.resolution !== TOTAL),
      ([, id]) => windowKey(id),
    );
    let keptWindows = 0;
    for (const ofWindow of windows.values()) {
      const [[, { resolution, start }]] = ofWindow;
      const hasAllHosts =
        start >= (hostsKeptSince.get(resolution) ?? 0) && ofWindow.some(([{ tier }]) => tier === 'hosts');
      if (hasAllHosts) await this.mergeAgain(ofWindow, selection);
      else keptWindows++;
    }
    return keptWindows;
  }

  private async filterRow(lane: Lane, id: RowId, { matches }: Selection): Promise<number> {
    const aggregates = await this.aggregatesOf(lane, id);
    let [removed, kept] = [0, 0];
    function* others(): Generator<PartialAggregate> {
      for (const aggregate of aggregates) {
        if (matches(aggregate.attributes)) removed++;
        else {
          kept++;
          yield aggregate;
        }
      }
    }
    const bytes = await pack(others());
    if (removed > 0) await this.replace(lane, id, kept > 0 ? bytes : undefined);
    return removed;
  }

  /** A sketch cannot be taken out of a merged one, so each merged row of a window is made anew from the other hosts. */
  private async mergeAgain(rows: [Lane, RowId][], { matches }: Selection): Promise<void> {
    const merged = groupBy(
      rows.filter(([{ tier }]) => tier === 'merged'),
      ([, { due }]) => due,
    );
    const dues = [...merged.keys()].sort((a, b) => a - b);
    // Late data stays in late rows, so that it is still forwarded, and only once.
    const ofHosts = groupBy(
      rows.filter(([{ tier }]) => tier === 'hosts'),
      ([, id]) => dues.findLast((due) => due <= id.due) ?? dues[0],
    );
    for (const [due, targets] of merged) {
      const remaining = new AggregateSet();
      for (const [lane, id] of ofHosts.get(due) ?? []) {
        await inSlices(await this.aggregatesOf(lane, id), (aggregate) => {
          const { name, attributes } = aggregate;
          if (!matches(attributes)) remaining.add(renamed(aggregate, name, acrossHosts(attributes)));
        });
      }
      await this.spread(new Map(remaining.entries()), targets);
    }
  }

  /** Each series goes into the first of the rows that had it, and else into the last. */
  private async spread(series: Map<string, PartialAggregate>, rows: [Lane, RowId][]): Promise<void> {
    for (const [at, [lane, id]] of rows.entries()) {
      let kept: PartialAggregate[] = [];
      await inSlices(await this.aggregatesOf(lane, id), (aggregate) => {
        const key = seriesKey(aggregate);
        const found = series.get(key);
        if (found) kept.push(found);
        series.delete(key);
      });
      if (at === rows.length - 1) kept = kept.concat([...series.values()]);
      await this.replace(lane, id, kept.length > 0 ? await pack(kept) : undefined);
    }
  }

  private async aggregatesOf(lane: Lane, id: RowId): Promise<Iterable<PartialAggregate>> {
    const stored = await this.store.row(lane, id);
    return this.unpacker.unpack(lane, stored ? [stored] : []);
  }

  private async replace(lane: Lane, id: RowId, bytes: Uint8Array = new Uint8Array()): Promise<void> {
    const { store } = this;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      if (
        await store.fold(
          lane,
          await store.unfolded(lane, 0),
          [{ ...id, bytes }],
          await store.sealed(lane.shard),
        )
      )
        return;
    }
    throw contested();
  }
}

function contested(): Refusal {
  return new Refusal(503, 'Busy', 'The metric kept changing while it was being deleted from; try again');
}
