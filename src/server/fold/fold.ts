import { isSameMetric, type Metric, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import type { Attributes } from '../../aggregate/attributes';
import { mergeInto, ownCopy } from '../../aggregate/merge';
import { KnownAttributes } from '../../encoding/attribute-reader';
import { ensure, groupBy } from '../../util/maps';
import { inSlices } from '../../util/slices';
import type { Backlog, Lane, Row, RowId, Store } from '../store/store';
import { binBytesOf, growthByMerging, pack, type Unpacker } from '../store/stored';
import { floorTo, MINUTE, RESOLUTIONS, TOTAL, windowOf } from '../windows';
import { retireIdle } from './retire';
import { dueOf } from './seal';
import { hasAllBins, RunningTotals } from './totals';

/** Pieces are merged this many bytes at a time, which bounds memory. */
export const BYTES_AT_ONCE = 4 * 1024 * 1024;
/** For the bins of all lanes that are being folded. A few stored bytes can be thousands of bins. */
const MAX_BIN_BYTES = 64 * 1024 * 1024;
const MAX_KNOWN_KEYS = 4096;

export const TOTALS_ROW: RowId = { resolution: TOTAL, start: 0, due: 0 };

/** What is added to a row, by series key. A series has one part, unless there was no memory for merging them. */
type Added = Map<string, PartialAggregate[]>;

const nothingAdded = (): Added => new Map();

/** Merges a lane's pieces into the rows of its windows. */
export class Folder {
  private readonly memory = { binBytes: 0 };

  constructor(
    private readonly store: Store,
    private readonly unpacker: Unpacker,
    /** How long a series may be silent and keep its running total. */
    private readonly totalsMillis: number,
  ) {}

  /** Folds the pieces that were counted, but about `maxBytes` at most. False if someone else has changed the lane. */
  async fold(backlog: Backlog, seal: number, maxBytes = Infinity): Promise<boolean> {
    const share = (bytes: number): number => Math.ceil(backlog.pieces * Math.min(1, bytes / backlog.bytes));
    for (let left = share(maxBytes); left > 0; ) {
      const { pieces, mark } = await this.store.unfolded(backlog, Math.min(left, share(BYTES_AT_ONCE)));
      if (pieces.length === 0) return false;
      const round = new Round(backlog, this.unpacker, this.memory);
      const rows = await this.rowsWith(round, pieces, seal).finally(() => round.release());
      if (!(await this.store.fold(backlog, { pieces: round.taken, mark }, rows, seal))) return false;
      left -= round.taken.length;
    }
    return true;
  }

  private async rowsWith(round: Round, pieces: Uint8Array[], seal: number): Promise<Row[]> {
    const totals = round.lane.tier === 'hosts' ? undefined : new RunningTotals();
    if (totals)
      await inSlices(await this.stored(round, TOTALS_ROW), (total) =>
        totals.restore(total, round.keyOf(total)),
      );
    await inSlices(round.take(pieces), (aggregate) => {
      const key = round.keyOf(aggregate);
      totals?.addNumbers(aggregate, key);
      round.add(aggregate, key);
    });

    const rows: Row[] = [];
    for (const resolution of Object.values(RESOLUTIONS)) {
      for (const [start, minutes] of groupBy(round.minutes, ([minute]) => floorTo(minute, resolution))) {
        const id = { resolution, start, due: dueOf(start, resolution, seal) };
        const added = await joined(minutes.map(([, ofMinute]) => ofMinute));
        rows.push({ ...id, bytes: await pack(mergedWith(await this.stored(round, id), added, round)) });
      }
    }
    if (!totals?.size) return rows;
    await addBins(totals, round);
    await retireIdle(totals, Date.now() - this.totalsMillis);
    return [...rows, { ...TOTALS_ROW, bytes: await pack(totals.values()) }];
  }

  private async stored(round: Round, id: RowId): Promise<Iterable<PartialAggregate>> {
    const bytes = await this.store.row(round.lane, id);
    return bytes ? round.unpack(bytes) : [];
  }
}

/** The pieces of a lane that go into its rows together. Their series recur, so each one's key is made once. */
class Round {
  readonly taken: Uint8Array[] = [];
  readonly minutes = new Map<number, Added>();
  private readonly attributes = new KnownAttributes();
  private readonly keys = new Map<Attributes, { metric: Metric; key: string }>();
  private binBytes = 0;

  constructor(
    readonly lane: Lane,
    private readonly unpacker: Unpacker,
    private readonly memory: { binBytes: number },
  ) {}

  unpack(bytes: Uint8Array): Generator<PartialAggregate> {
    return this.unpacker.unpack(this.lane, [bytes], this.attributes);
  }

  /** The aggregates of the first piece, and of as many more as there is memory for. */
  *take(pieces: Uint8Array[]): Generator<PartialAggregate> {
    for (const piece of pieces) {
      this.taken.push(piece);
      yield* this.unpack(piece);
      if (this.memory.binBytes >= MAX_BIN_BYTES) return;
    }
  }

  keyOf(aggregate: PartialAggregate): string {
    const { name, unit, kind, attributes } = aggregate;
    const known = this.keys.get(attributes);
    if (known && isSameMetric(known.metric, aggregate)) return known.key;
    const key = seriesKey(aggregate);
    if (this.keys.size < MAX_KNOWN_KEYS) this.keys.set(attributes, { metric: { name, unit, kind }, key });
    return key;
  }

  add(aggregate: PartialAggregate, key: string): void {
    const added = ensure(this.minutes, windowOf(aggregate, MINUTE), nothingAdded);
    const parts = added.get(key);
    if (parts && this.memory.binBytes < MAX_BIN_BYTES) {
      this.hold(growthByMerging(parts[parts.length - 1], aggregate));
      return;
    }
    if (parts) parts.push(aggregate);
    else added.set(key, [aggregate]);
    this.hold(binBytesOf(aggregate));
  }

  release(): void {
    this.hold(-this.binBytes);
  }

  private hold(bytes: number): void {
    this.binBytes += bytes;
    this.memory.binBytes += bytes;
  }
}

/** From what the round has merged already, if that has lost nothing. Otherwise its pieces are read again. */
async function addBins(totals: RunningTotals, round: Round): Promise<void> {
  const merged = await joined([...round.minutes.values()]);
  let isWhole = true;
  await inSlices(merged.values(), (parts) => {
    isWhole &&= parts.every(hasAllBins);
  });
  if (!isWhole) {
    for (const piece of round.taken)
      await inSlices(round.unpack(piece), (aggregate) => totals.addBins(aggregate, round.keyOf(aggregate)));
    return;
  }
  await inSlices(merged, ([key, parts]) => {
    for (const part of parts) totals.addBins(part, key);
  });
}

async function joined(minutes: Added[]): Promise<Added> {
  const all: Added = new Map();
  for (const ofMinute of minutes)
    await inSlices(ofMinute, ([key, parts]) => all.set(key, all.get(key)?.concat(parts) ?? parts));
  return all;
}

/** A row passes through one series at a time, however large it is. This uses `added` up, but not its parts. */
function* mergedWith(
  row: Iterable<PartialAggregate>,
  added: Added,
  round: Round,
): Generator<PartialAggregate> {
  for (const aggregate of row) {
    const key = round.keyOf(aggregate);
    for (const part of added.get(key) ?? []) mergeInto(aggregate, part);
    added.delete(key);
    yield aggregate;
  }
  for (const [first, ...others] of added.values()) {
    const aggregate = others.length > 0 ? ownCopy(first) : first;
    for (const part of others) mergeInto(aggregate, part);
    yield aggregate;
  }
}
