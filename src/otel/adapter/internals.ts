// What we know of the SDK's insides, as in 1.30, 2.x and 3.1. Nothing outside this folder uses any of it.
import type { Attributes, Context, HrTime } from '@opentelemetry/api';
import type { MetricData, ResourceMetrics } from '@opentelemetry/sdk-metrics';

export type { HrTime };

export type Descriptor = MetricData['descriptor'] & { type: string };

/** What a reader is given in `setMetricProducer`. */
export interface Collector {
  _sharedState: ProviderState;
  _metricReader?: { _exporter?: unknown };
  forceFlush(options: unknown): Promise<void>;
  shutdown(options: unknown): Promise<void>;
}

export interface ProviderState {
  resource: ResourceMetrics['resource'];
  metricCollectors: Collector[];
  meterSharedStates: Map<string, MeterState>;
  viewRegistry: { _registeredViews: View[]; findViews(instrument: Descriptor, scope: unknown): View[] };
  selectAggregations(type: string): [Collector, View['aggregation']][];
  getMeterSharedState(scope: unknown): MeterState;
}

export interface View {
  attributesProcessor: AttributesProcessor;
  /** Only the default aggregation has `_resolve`. Class names would not survive a minifier. */
  aggregation: { _resolve?: unknown; createAggregator(descriptor: Descriptor): object };
}

export interface MeterState {
  meter: Record<string, (...options: unknown[]) => Instrument>;
  _instrumentationScope: { name: string; version?: string };
  metricStorageRegistry: { getStorages(collector: Collector): Storage[] };
  observableRegistry: {
    _callbacks: { callback: (result: ObservableResult) => unknown; instrument: Observable }[];
    _batchCallbacks: { callback: (result: BatchResult) => unknown; instruments: Set<Observable> }[];
  };
  _registerMetricStorage(descriptor: Descriptor, type: StorageType): Storage[];
}

export interface AttributesProcessor {
  process(attributes: Attributes, context?: Context): Attributes;
}

export interface Storage {
  /** For a synchronous instrument `(value, attributes, context, time)`, and else `(observations, time)`. */
  record(first: unknown, second: unknown, context?: unknown, time?: unknown): void;
  /** Ours only: takes what a callback has observed when this collector asked. */
  observe?(collector: Collector, instrument: string, series: Observations): void;
  collect(collector: Collector, time: HrTime): MetricData | undefined;
  getInstrumentDescriptor(): Descriptor;
  updateDescription(description: string): void;
}

export type StorageType = new (
  descriptor: Descriptor,
  aggregator: { kind?: number },
  processor: AttributesProcessor | undefined,
  collectors: Collector[],
  cardinalityLimit: number | undefined,
) => Storage;

export interface Observable {
  _descriptor: Descriptor;
  _metricStorages: Storage[];
}

export interface ObservableResult {
  observe(value: unknown, attributes?: Attributes): void;
}

export interface BatchResult {
  observe(instrument: Observable, value: unknown, attributes?: Attributes): void;
}

/** By a key of the attributes. */
export type Observations = Map<string, [Attributes, number]>;

export type Recording = (value: number, attributes?: Attributes, context?: Context) => void;

export interface Instrument {
  _writableMetricStorage: unknown;
  _descriptor: Descriptor;
  add?: Recording;
  record?: Recording;
}
