import type { Attributes, Context, HrTime } from '@opentelemetry/api';
import type { MetricData } from '@opentelemetry/sdk-metrics';
import type { PointEncoder } from '../../aggregate/aggregate';
import { activeContext } from '../../delivery/api-globals';
import { MAX_OBSERVATIONS, type ObservedTable } from '../../recording/observed-table';
import type { SeriesTable, Table } from '../../recording/series-table';
import type { SketchOptions } from '../../sketch/sketch';
import { type ExemplarSetting, exemplarOfferFor, mayHaveTrace } from '../exemplars';
import { toMillis, unreadMetric } from '../metric-data';
import type { AttributesProcessor, Collector, Descriptor, Observations, Storage } from './internals';

/** What the tables of one reader share. Its settings may still change after an instrument is made. */
export interface Recording {
  sketchOptions: SketchOptions;
  exemplars: Readonly<ExemplarSetting>;
  /** One, if the points may be encoded as they are collected. */
  encoder(): PointEncoder | undefined;
  reject(values: number, metric: string, cause: string): void;
}

/** What the SDK would keep for our reader, kept in a table of ours. */
abstract class OwnStorage<Kept extends Table> {
  protected failures = 0;
  protected abstract readonly causeOfRejections: string;

  constructor(
    private descriptor: Descriptor,
    readonly table: Kept,
    protected readonly processor: AttributesProcessor | undefined,
    protected readonly recording: Recording,
  ) {}

  collect(_: Collector, time: HrTime): MetricData | undefined {
    const rejected = this.table.takeRejected() + this.failures;
    this.failures = 0;
    if (rejected > 0) this.recording.reject(rejected, this.descriptor.name, this.causeOfRejections);
    return unreadMetric(this.table, this.descriptor, toMillis(time), this.recording.encoder());
  }

  getInstrumentDescriptor(): Descriptor {
    return this.descriptor;
  }

  updateDescription(description: string): void {
    this.descriptor = { ...this.descriptor, description };
    this.table.metric.description = description;
  }
}

export class TableStorage extends OwnStorage<SeriesTable> implements Storage {
  protected readonly causeOfRejections = 'not finite, or with attributes that cannot be read';
  private readonly exemplars =
    this.table.metric.kind === 'histogram' ? this.recording.exemplars : { isOn: false };
  private readonly offerExemplar = exemplarOfferFor(this.table.metric);

  record(value: number, attributes: Attributes, given?: Context): void {
    try {
      const kept = this.processor?.process(attributes, given ?? activeContext()) ?? attributes;
      const series = this.table.record(value, kept);
      if (!this.exemplars.isOn || !mayHaveTrace(given)) return;
      const recorder = this.table.recorderOf(series);
      if (recorder !== undefined) this.offerExemplar(recorder, value, given);
    } catch {
      this.failures++;
    }
  }
}

export class ObservedStorage extends OwnStorage<ObservedTable> implements Storage {
  protected readonly causeOfRejections =
    `not finite, a negative total, or past ${MAX_OBSERVATIONS} in one round`;

  /** The SDK calls this when another reader collects. What that one sees is not of our round. */
  record(): void {}

  observe(_: Collector, instrument: string, series: Observations): void {
    for (const [key, [attributes, value]] of series) {
      try {
        this.table.observe(`${instrument} ${key}`, value, this.processor?.process(attributes) ?? attributes);
      } catch {
        this.failures++;
      }
    }
  }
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

  observe(collector: Collector, instrument: string, series: Observations): void {
    (collector === this.collector ? this.ours : this.others).observe?.(collector, instrument, series);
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
