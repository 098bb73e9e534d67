import type { Attributes, Context, HrTime } from '@opentelemetry/api';
import type { MetricData } from '@opentelemetry/sdk-metrics';
import { activeContext } from '../../delivery/api-globals';
import type { SeriesTable } from '../../recording/series-table';
import { toMillis, unreadMetric } from '../metric-data';
import type { AttributesProcessor, Collector, Descriptor, Observations, Storage } from './internals';

export type Reject = (values: number, metric: string, cause: string) => void;

/** What the SDK would keep for our reader, kept in a series table. */
export class TableStorage implements Storage {
  private failures = 0;

  constructor(
    private descriptor: Descriptor,
    readonly table: SeriesTable,
    private readonly processor: AttributesProcessor | undefined,
    private readonly reject: Reject,
  ) {}

  record(value: number, attributes: Attributes, given?: Context): void {
    try {
      this.table.record(value, this.processor?.process(attributes, given ?? activeContext()) ?? attributes);
    } catch {
      this.failures++;
    }
  }

  collect(_: Collector, time: HrTime): MetricData | undefined {
    const rejected = this.table.takeRejected() + this.failures;
    this.failures = 0;
    if (rejected > 0)
      this.reject(rejected, this.descriptor.name, 'not finite, or with attributes that cannot be read');
    return unreadMetric(this.table, this.descriptor, toMillis(time));
  }

  getInstrumentDescriptor(): Descriptor {
    return this.descriptor;
  }

  updateDescription(description: string): void {
    this.descriptor = { ...this.descriptor, description };
    this.table.metric.description = description;
  }
}

/** Keeps an observation that is not finite away from the SDK's storage, whose totals it would spoil for good. */
export function skipNonFinite(storage: Storage, reject: Reject): Storage {
  const record = storage.record.bind(storage);
  storage.record = (observations, time) => {
    const all = [...(observations as Observations).entries()];
    const finite = all.filter(([, value]) => Number.isFinite(value));
    const { name } = storage.getInstrumentDescriptor();
    if (finite.length < all.length) reject(all.length - finite.length, name, 'not finite');
    record({ entries: () => finite.values() }, time);
  };
  return storage;
}

/** A View's storage serves all readers. This gives ours its own, and leaves the others what they had. */
export class SplitStorage implements Storage {
  /** Makes SDK 2.12 and later look up the active context once, for both. */
  readonly hasAttributeProcessor = true;

  constructor(
    private readonly collector: Collector,
    private readonly ours: Storage,
    private readonly others: Storage,
  ) {}

  record(first: unknown, second: unknown, given: unknown, time: unknown): void {
    this.ours.record(first, second, given, time);
    this.others.record(first, second, given, time);
  }

  collect(collector: Collector, time: HrTime): MetricData | undefined {
    return (collector === this.collector ? this.ours : this.others).collect(collector, time);
  }

  getInstrumentDescriptor(): Descriptor {
    return this.others.getInstrumentDescriptor();
  }

  updateDescription(description: string): void {
    this.ours.updateDescription(description);
    this.others.updateDescription(description);
  }
}
