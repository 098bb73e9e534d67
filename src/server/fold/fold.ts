import { AggregateSet } from '../../aggregate/aggregate-set';
import { ensure } from '../../util/maps';
import { inSlices } from '../../util/slices';
import { pack, unpack } from '../store/pieces';
import type { Lane, Row, RowId, Store } from '../store/store';
import { floorTo, MINUTE, RESOLUTIONS, TOTAL, windowOf } from '../windows';
import { RunningTotals } from './totals';

/** Lanes are folded together up to these sizes, so that they share a commit and memory stays bounded. */
const LANES_AT_ONCE = 256;
const BYTES_AT_ONCE = 1024 * 1024;
const BYTES_A_LANE = 16 * 1024 * 1024;
/** A total that is forgotten goes down, so idle ones go only from a lane that has this many. */
const MAX_IDLE_TOTALS = 20_000;

/**
 * Merges all of a shard's pieces into its windows, and then seals the windows that end by `sealUpTo`.
 * `totalsSince` is when a series must last have been heard to keep its running total.
 */
export async function foldShard(
  store: Store,
  shard: number,
  sealUpTo: number,
  totalsSince: number,
): Promise<void> {
  // In a new store, what comes for the past is late too.
  if ((await store.sealed(shard)) === 0) await store.seal(shard, sealUpTo);
  const sealed = await store.sealed(shard);
  const foldLane = async (lane: Lane & { pieces: number; bytes: number }): Promise<boolean> => {
    const atOnce = Math.ceil(lane.pieces * Math.min(1, BYTES_A_LANE / lane.bytes));
    for (let done = 0; done < lane.pieces; done += atOnce) {
      const unfolded = await store.unfolded(lane, atOnce);
      const rows = await mergedRows(unfolded.pieces, sealed, totalsSince, (id) => store.row(lane, id));
      if (!(await store.fold(lane, unfolded, rows, sealed))) return false;
    }
    return true;
  };
  const lanes = await store.lanes(shard);
  for (let at = 0; at < lanes.length; ) {
    const running: Promise<boolean>[] = [];
    for (let bytes = 0; at < lanes.length && running.length < LANES_AT_ONCE && bytes < BYTES_AT_ONCE; at++) {
      bytes += lanes[at].bytes;
      running.push(foldLane(lanes[at]));
    }
    // Another server is at work on this shard, and will seal it.
    if ((await Promise.all(running)).includes(false)) return;
  }
  await store.seal(shard, sealUpTo);
}

async function mergedRows(
  pieces: Uint8Array[],
  sealed: number,
  totalsSince: number,
  stored: (id: RowId) => Promise<Uint8Array | undefined>,
): Promise<Row[]> {
  const minutes = new Map<number, AggregateSet>();
  const totalsId = { resolution: TOTAL, start: 0, due: 0 };
  const storedTotals = await stored(totalsId);
  const totals = new RunningTotals(storedTotals ? unpack(storedTotals) : []);
  await inSlices(pieces, (piece) => {
    for (const aggregate of unpack(piece)) {
      ensure(minutes, windowOf(aggregate, MINUTE), () => new AggregateSet()).add(aggregate);
      totals.add(aggregate);
    }
  });
  const targets = new Map<string, RowId & { sets: AggregateSet[] }>();
  for (const [minute, set] of minutes) {
    for (const resolution of Object.values(RESOLUTIONS)) {
      const start = floorTo(minute, resolution);
      // One-minute windows are not forwarded, so late data needs no row of its own there.
      const due = resolution === MINUTE ? start : Math.max(start, floorTo(sealed, resolution));
      ensure(targets, `${resolution} ${start}`, () => ({ resolution, start, due, sets: [] })).sets.push(set);
    }
  }
  const load = async (id: RowId): Promise<AggregateSet> => {
    const bytes = await stored(id);
    const set = new AggregateSet();
    if (bytes) await inSlices(unpack(bytes), (aggregate) => set.add(aggregate));
    return set;
  };
  const rows: Row[] = [];
  for (const { sets, ...id } of targets.values()) {
    const row = await load(id);
    for (const set of sets) await inSlices(set.entries(), ([key, aggregate]) => row.add(aggregate, key));
    rows.push({ ...id, bytes: pack(row.values()) });
  }
  const kept = totals.values().filter(({ end }) => end >= totalsSince || totals.size <= MAX_IDLE_TOTALS);
  if (kept.length > 0) rows.push({ ...totalsId, bytes: pack(kept) });
  return rows;
}
