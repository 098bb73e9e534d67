// One metric's series as /metrics shows them, in bounded memory however many they are.
import { isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import type { Attributes } from '../../aggregate/attributes';
import type { Combination } from '../../aggregate/writer';
import { hashText } from '../../util/text';
import { lostKeysOf } from '../fold/retire';
import { RunningTotals } from '../fold/totals';
import { acrossHosts } from '../hosts';
import { LIMITS } from '../limits';
import type { MetricId } from '../store/store';
import { OutOfRoom } from './effort';
import { bytesOfKey, bytesOfSeries } from './memory';
import { Query } from './query';
import type { RangeReader, Scan } from './range';
import { inShares, recentRange, type Share, WHOLE } from './shares';
import type { Selection } from './where';

const ADVICE = 'select fewer series with where';
const RECENT_BYTES = 100;

export interface ScrapeOptions {
  selection: Selection;
  quantiles: readonly number[];
  combination?: Combination;
  /** A series that has been silent since then is left out. */
  since: number;
}

export interface Series {
  key: string;
  /** Since the store began, or the recent aggregate for a level. */
  total: PartialAggregate;
  recent?: Recent;
}

/** What is needed of a histogram's last minutes. It takes much less memory than their sketch. */
interface Recent {
  quantiles?: number[];
  hasSum: boolean;
}

export class ScrapedMetric {
  private readonly totals: Scan;
  private firstQuery: Query | undefined;

  /** Starts to fetch the metric, if it is small. */
  constructor(
    private readonly reader: RangeReader,
    readonly id: MetricId,
    private readonly options: ScrapeOptions,
  ) {
    this.totals = reader.totals(id).ahead();
    this.firstQuery = this.recentQuery(WHOLE);
    this.firstQuery.scan.ahead();
  }

  /** All series, a share at a time, each share in the order of its keys. */
  shares(): AsyncGenerator<Series[]> {
    return inShares(this.reader.effort, (share) => this.collect(share));
  }

  private async collect(share: Share): Promise<Series[]> {
    const { effort } = this.reader;
    const { quantiles, since } = this.options;
    const all = new Map<string, PartialAggregate>();
    const recents = new Map<string, Recent>();
    const left = { ...effort.held };
    const query = this.firstQuery ?? this.recentQuery(share);
    this.firstQuery = undefined;
    await query.each(({ key, aggregate }) => {
      const { sketch, sum } = aggregate;
      if (isLevel(aggregate)) {
        all.set(key, aggregate);
        left.heap += bytesOfSeries(key, aggregate);
      } else {
        recents.set(key, {
          quantiles: sketch && quantiles.map((q) => sketch.quantile(q)),
          hasSum: sum !== undefined,
        });
        left.heap += bytesOfKey(key) + RECENT_BYTES + Float64Array.BYTES_PER_ELEMENT * quantiles.length;
      }
      if (left.heap > LIMITS.queryHeapBytes) throw new OutOfRoom(ADVICE);
    });
    effort.held = left;

    const totals = new RunningTotals({ keepsSketches: false });
    await this.totals.each((aggregate) => {
      if (isLevel(aggregate) || lostKeysOf(aggregate) || !this.groupOf(aggregate, share)) return;
      const [known, key] = [totals.size, seriesKey(aggregate)];
      totals.add(aggregate, key);
      if (totals.size > known) effort.held.heap += bytesOfSeries(key, { attributes: aggregate.attributes });
      if (effort.isOverLimit) throw new OutOfRoom(ADVICE);
    });
    await effort.each(totals.entries(), ([key, total]) => total.end >= since && all.set(key, total));

    const series: Series[] = [];
    await effort.each(await effort.sorted(all.keys()), (key) =>
      series.push({ key, total: all.get(key) as PartialAggregate, recent: recents.get(key) }),
    );
    return series;
  }

  private recentQuery(share: Share): Query {
    return new Query(this.reader, {
      metric: this.id,
      detail: 'merged',
      range: recentRange(),
      groupOf: (aggregate) => (aggregate.kind === 'counter' ? undefined : this.groupOf(aggregate, share)),
      combination: this.options.combination,
      maxEntries: Infinity,
    });
  }

  private groupOf(aggregate: PartialAggregate, { divisor, remainder }: Share): Attributes | undefined {
    const attributes = acrossHosts(aggregate.attributes);
    if (!this.options.selection.matches(attributes)) return undefined;
    const { name, unit, kind } = aggregate;
    const isInShare =
      divisor === 1 || hashText(seriesKey({ name, unit, kind, attributes })) % divisor === remainder;
    return isInShare ? attributes : undefined;
  }
}
