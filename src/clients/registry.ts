import { type Metric, metricKey, type PartialAggregate } from '../aggregate/aggregate';
import type { RawAttributes } from '../aggregate/attributes';
import { SeriesTable } from '../recording/series-table';
import type { SketchOptions } from '../sketch/sketch';
import { ensure } from '../util/maps';

/** How many metrics are found by name at one time. Further names share one overflow metric for each kind. */
const MAX_METRICS = 20_000;

/** One metric's series. It is collected while it is listed, which recording sees to. */
export interface Entry {
  table: SeriesTable;
  isListed: boolean;
}

export interface RegistryOptions {
  sketchOptions: SketchOptions;
  /** DaTtSs takes percentiles of counters and gauges too. */
  sketchesAll?: boolean;
  reject(values: number, metric: string, cause: string): void;
  report(topic: string, message: string): void;
}

/** The metrics of a client, or of one scope: a bounded cache of series tables by name. */
export class Registry {
  /** Called when something is recorded into a metric that is not listed. */
  onList: (() => void) | undefined;
  private readonly byName = new Map<string, Entry>();
  private readonly listed = new Set<Entry>();

  constructor(readonly options: RegistryOptions) {}

  entry(metric: Metric): Entry {
    const { name, kind } = metric;
    const key = metricKey(metric);
    let entry = this.byName.get(key);
    if (entry) return entry;
    const overflowName = `otel_sketch.overflow.${kind}`;
    if (this.byName.size >= MAX_METRICS && name !== overflowName) {
      this.options.report(
        'names',
        `there are over ${MAX_METRICS} metric names, so ${name} goes into ${overflowName}`,
      );
      return this.entry({ name: overflowName, unit: '', kind });
    }
    const { sketchOptions, sketchesAll } = this.options;
    entry = {
      table: new SeriesTable(metric, kind === 'histogram' || sketchesAll ? sketchOptions : undefined),
      isListed: false,
    };
    this.byName.set(key, entry);
    return entry;
  }

  /** For an entry that was kept. It may have been let go meanwhile, and its name been used again. */
  current(kept: Entry): Entry {
    return kept.isListed ? kept : ensure(this.byName, metricKey(kept.table.metric), () => kept);
  }

  record(entry: Entry, value: number, attributes: RawAttributes, weight = 1): void {
    entry.table.record(value, attributes, weight);
    if (entry.isListed) return;
    entry.isListed = true;
    this.listed.add(entry);
    this.onList?.();
  }

  /** Ends the window. When names run short, or `isFinal`, it lets go of the metrics that can be spared. */
  *collect(isFinal = false): Generator<PartialAggregate> {
    const isCrowded = this.byName.size > MAX_METRICS / 2;
    const listed = [...this.listed];
    // A gauge that does not change still has a value, so it goes only if gauges alone are the crowd.
    const keepsGauges = listed.filter(isGauge).length <= MAX_METRICS / 2;
    for (const entry of listed) {
      const { table } = entry;
      let isIdle = !(keepsGauges && isGauge(entry));
      for (const { aggregate } of table.collect(Date.now())) {
        isIdle &&= aggregate.count === 0;
        yield aggregate;
      }
      const rejected = table.takeRejected();
      if (rejected > 0)
        this.options.reject(
          rejected,
          table.metric.name,
          'not finite, or with attributes that cannot be read',
        );
      if (!isFinal && !(isCrowded && isIdle && !table.hasValues)) continue;
      table.clear();
      entry.isListed = false;
      this.listed.delete(entry);
    }
    if (isCrowded) for (const [key, entry] of this.byName) if (!entry.isListed) this.byName.delete(key);
  }
}

const isGauge = ({ table }: Entry): boolean => table.metric.kind === 'gauge';
