import { type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { mergeInto } from '../../aggregate/merge';
import { ensure, groupBy } from '../../util/maps';
import { inSlices } from '../../util/slices';
import type { Backlog, Lane, Row, RowId, Store } from '../store/store';
import { pack, type Unpacker } from '../store/stored';
import { floorTo, MINUTE, RESOLUTIONS, TOTAL, windowOf } from '../windows';
import { dueOf } from './seal';
import { RunningTotals } from './totals';

/** Pieces are merged this many bytes at a time, which bounds memory. */
const BYTES_AT_ONCE = 4 * 1024 * 1024;
/** A total that is forgotten goes down, so idle ones go only from a lane that has this many. */
const MAX_IDLE_TOTALS = 20_000;

export const TOTALS_ROW: RowId = { resolution: TOTAL, start: 0, due: 0 };

/** Merges a lane's pieces into the rows of its windows. */
export class Folder {
  constructor(
    private readonly store: Store,
    private readonly unpacker: Unpacker,
    /** How long a series may be silent and keep its running total. */
    private readonly totalsMillis: number,
  ) {}

  /** Folds the pieces that were counted, but about `maxBytes` at most. False if someone else has changed the lane. */
  async fold(backlog: Backlog, seal: number, maxBytes = Infinity): Promise<boolean> {
    const share = (bytes: number): number => Math.ceil(backlog.pieces * Math.min(1, bytes / backlog.bytes));
    for (let left = share(maxBytes); left > 0; left -= share(BYTES_AT_ONCE)) {
      const unfolded = await this.store.unfolded(backlog, Math.min(left, share(BYTES_AT_ONCE)));
      if (unfolded.pieces.length === 0) return false;
      const rows = await this.rowsWith(backlog, unfolded.pieces, seal);
      if (!(await this.store.fold(backlog, unfolded, rows, seal))) return false;
    }
    return true;
  }

  private async rowsWith(lane: Lane, pieces: Uint8Array[], seal: number): Promise<Row[]> {
    const minutes = new Map<number, AggregateSet>();
    const totals = lane.tier === 'hosts' ? undefined : new RunningTotals();
    if (totals) await inSlices(await this.stored(lane, TOTALS_ROW), (total) => totals.add(total));
    await inSlices(this.unpacker.unpack(lane, pieces), (aggregate) => {
      const key = seriesKey(aggregate);
      ensure(minutes, windowOf(aggregate, MINUTE), () => new AggregateSet()).add(aggregate, key);
      totals?.add(aggregate, key);
    });

    const rows: Row[] = [];
    for (const resolution of Object.values(RESOLUTIONS)) {
      for (const [start, sets] of groupBy(minutes, ([minute]) => floorTo(minute, resolution))) {
        const id = { resolution, start, due: dueOf(start, resolution, seal) };
        const added = sets.length === 1 ? sets[0][1] : await mergeAll(sets.map(([, set]) => set));
        rows.push({ ...id, bytes: await pack(mergedWith(await this.stored(lane, id), added)) });
      }
    }
    if (!totals?.size) return rows;
    const since = Date.now() - this.totalsMillis;
    const kept = totals.values().filter(({ end }) => end >= since || totals.size <= MAX_IDLE_TOTALS);
    return [...rows, { ...TOTALS_ROW, bytes: await pack(kept) }];
  }

  private async stored(lane: Lane, id: RowId): Promise<Iterable<PartialAggregate>> {
    const bytes = await this.store.row(lane, id);
    return this.unpacker.unpack(lane, bytes ? [bytes] : []);
  }
}

async function mergeAll(sets: AggregateSet[]): Promise<AggregateSet> {
  const all = new AggregateSet();
  for (const set of sets) await inSlices(set.entries(), ([key, aggregate]) => all.add(aggregate, key));
  return all;
}

/** A row passes through one series at a time, however large it is. */
function* mergedWith(row: Iterable<PartialAggregate>, added: AggregateSet): Generator<PartialAggregate> {
  const rest = new Map(added.entries());
  for (const aggregate of row) {
    const key = seriesKey(aggregate);
    const more = rest.get(key);
    if (more) mergeInto(aggregate, more);
    rest.delete(key);
    yield aggregate;
  }
  yield* rest.values();
}
