// One metric's series as /prometheus shows them, in bounded memory however many they are.
import { aggregateOf, isLevel, type PartialAggregate, renamed, seriesKey } from '../../aggregate/aggregate';
import { type Attributes, joinAttributes, pickAttributes } from '../../aggregate/attributes';
import { SWAMPING_TOTAL } from '../../aggregate/merge';
import type { Combination } from '../../aggregate/writer';
import { labelsOf, labelText } from '../../sinks/prometheus/labels';
import { hashText } from '../../util/text';
import { lostKeysOf, RETIRED } from '../fold/retire';
import { RunningTotals } from '../fold/totals';
import { acrossHosts, isOfHost } from '../hosts';
import type { MetricId } from '../store/store';
import { OutOfRoom } from './effort';
import { isSelected } from './label-names';
import { bytesOfSeries } from './memory';
import { Query } from './query';
import type { RangeReader, Scan } from './range';
import { inShares, recentRange, type Share, WHOLE } from './shares';
import type { Selection } from './where';

const ADVICE = 'select fewer series with where, or merge them with keep or drop';
/** Counts that came without a sketch cannot share a series with buckets, which must add up to its count. */
const NO_BUCKETS = { 'otel_sketch.buckets': 'none' };
/** Each series is held a second time while it is written. */
const COPIES = 2;

export interface FleetOptions {
  selection: Selection;
  isKept(key: string): boolean;
  combination?: Combination;
  /** A series that has been silent since then is left out. */
  since: number;
}

export class FleetSeries {
  private readonly totals: Scan;
  private firstQuery: Query | undefined;

  /** Starts to fetch the metric, if it is small. */
  constructor(
    private readonly reader: RangeReader,
    readonly id: MetricId,
    private readonly options: FleetOptions,
  ) {
    this.totals = reader.totals(id).ahead();
    this.firstQuery = this.levelQuery(WHOLE);
    this.firstQuery.scan.ahead();
  }

  /** Levels as they stand, and totals since the store began. Those that get the same labels are in one share. */
  shares(): AsyncGenerator<PartialAggregate[]> {
    return inShares(this.reader.effort, (share) => this.collect(share));
  }

  private async collect(share: Share): Promise<PartialAggregate[]> {
    const { effort } = this.reader;
    const series: PartialAggregate[] = [];
    const query = this.firstQuery ?? this.levelQuery(share);
    this.firstQuery = undefined;
    await query.each(({ aggregate }) => aggregate.last !== undefined && series.push(aggregate));

    const totals = await this.mergedTotals(share);
    const byKey = new Map<string, PartialAggregate>();
    await effort.each(totals.entries(), ([key, total]) => this.isShown(total) && byKey.set(key, total));
    await effort.each(await effort.sorted(byKey.keys()), (key) =>
      series.push(presented(byKey.get(key) as PartialAggregate)),
    );
    return series;
  }

  /** Silent series are added too: a merged one would go down without them. */
  private async mergedTotals(share: Share): Promise<RunningTotals> {
    const { effort } = this.reader;
    const totals = new RunningTotals();
    const binBytes = new Map<PartialAggregate, number>();
    let mayHaveRestarts = false;
    await this.totals.each((aggregate) => {
      const attributes = isLevel(aggregate) ? undefined : this.groupOf(aggregate, share);
      const total = attributes && totals.join(renamed(aggregate, aggregate.name, attributes));
      if (!total) return;
      mayHaveRestarts ||= total.kind === 'counter' && [total, aggregate].some(isHuge);
      const [before, now] = [binBytes.get(total), total.sketch?.binBytes ?? 0];
      if (before === undefined) effort.held.heap += COPIES * bytesOfSeries(JSON.stringify(attributes), total);
      effort.held.bins += COPIES * (now - (before ?? 0));
      binBytes.set(total, now);
      if (effort.isOverLimit) throw new OutOfRoom(ADVICE);
    });
    if (mayHaveRestarts) await this.recountByMember(totals, share);
    return totals;
  }

  /** A huge counter starts anew by itself, as it does in a fold. So each is added up before they are merged. */
  private async recountByMember(totals: RunningTotals, share: Share): Promise<void> {
    const { effort } = this.reader;
    await effort.each(totals.entries(), ([key, { kind }]) => kind === 'counter' && totals.delete(key));
    for await (const members of inShares(effort, (part) => this.counters(share, part)))
      await effort.each(members, (member) =>
        totals.join(renamed(member, member.name, this.groupOf(member, share))),
      );
  }

  /** The totals of a part of the counters that go into a share. */
  private async counters(share: Share, { divisor, remainder }: Share): Promise<PartialAggregate[]> {
    const { effort } = this.reader;
    const members = new RunningTotals();
    await this.totals.each((aggregate) => {
      if (aggregate.kind !== 'counter' || !this.groupOf(aggregate, share)) return;
      const key = seriesKey(renamed(aggregate, aggregate.name, acrossHosts(aggregate.attributes)));
      if (hashText(key) % divisor !== remainder) return;
      const known = members.size;
      members.add(aggregate);
      if (members.size > known) effort.held.heap += bytesOfSeries(key, aggregate);
      if (effort.isOverLimit) throw new OutOfRoom(ADVICE);
    });
    return members.values();
  }

  private isShown({ end, kind, count, sketch }: PartialAggregate): boolean {
    return end >= this.options.since && !(kind === 'histogram' && !sketch && !count);
  }

  private levelQuery(share: Share): Query {
    return new Query(this.reader, {
      metric: this.id,
      detail: 'merged',
      range: recentRange(),
      groupOf: (aggregate) => (isLevel(aggregate) ? this.groupOf(aggregate, share) : undefined),
      combination: this.options.combination,
      maxEntries: Infinity,
    });
  }

  private groupOf(aggregate: PartialAggregate, { divisor, remainder }: Share): Attributes | undefined {
    const { selection, isKept } = this.options;
    if (lostKeysOf(aggregate)?.some(isKept) || !isSelected(selection, aggregate.attributes, this.id.project))
      return undefined;
    const kept = pickAttributes(
      aggregate.attributes,
      (key) => key !== RETIRED && !isOfHost(key) && isKept(key),
    );
    if (divisor === 1) return kept;
    return hashText(labelText(labelsOf(kept, { kind: 'histogram' }))) % divisor === remainder
      ? kept
      : undefined;
  }
}

function isHuge({ sum = 0 }: PartialAggregate): boolean {
  return Math.abs(sum) >= SWAMPING_TOTAL;
}

/** A counter's `min` shows whether it has ever gone down. */
function presented(total: PartialAggregate): PartialAggregate {
  const { name, kind, attributes, start, end, sum = 0, min = 0 } = total;
  if (kind === 'histogram')
    return total.sketch ? total : renamed(total, name, joinAttributes(attributes, NO_BUCKETS));
  return aggregateOf(total, attributes, start, end, { sum, min });
}
