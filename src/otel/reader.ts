import type { Meter } from '@opentelemetry/api';
import {
  type CollectionResult,
  type InstrumentType,
  type MetricProducer,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { type DeliveryOptions, deliveryFields } from '../config/delivery';
import * as parse from '../config/parsers';
import { checkOptions, type Fields } from '../config/settings';
import { warn } from '../delivery/log';
import type { Feeder } from '../delivery/pipeline';
import type { SinkStats } from '../delivery/stats';
import { Serial, within } from '../delivery/time';
import { DEFAULT_CARDINALITY_LIMIT } from '../recording/series-table';
import { allSettled, run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { collect, mayCollectLater } from './adapter/collect';
import { install } from './adapter/install';
import { proveAdapter } from './adapter/proof';
import { SketchMetricExporter } from './exporter';
import { readMetrics } from './metric-data';

/** Callbacks and resource detectors each get this part of a timeout, and delivery the rest. */
const WAITING_SHARE = 0.35;
/** A producer gets a little longer than it is told, to hand over what it has by then. */
const PRODUCER_GRACE = 1.1;

const LIMIT_NAMES = {
  COUNTER: 'counter',
  UP_DOWN_COUNTER: 'upDownCounter',
  GAUGE: 'gauge',
  HISTOGRAM: 'histogram',
  OBSERVABLE_COUNTER: 'observableCounter',
  OBSERVABLE_UP_DOWN_COUNTER: 'observableUpDownCounter',
  OBSERVABLE_GAUGE: 'observableGauge',
} as const;

/** The options of `SketchMetricReader`. */
export interface SketchMetricReaderOptions extends DeliveryOptions {
  /** More sources of metrics, as for any reader. */
  metricProducers?: MetricProducer[];
  /** The most series of one instrument in one interval, by its kind. The default is 2,000. */
  cardinalityLimits?: Partial<Record<'default' | (typeof LIMIT_NAMES)[keyof typeof LIMIT_NAMES], number>>;
}

type Producer = MetricProducer & Partial<Pick<Feeder, 'needsEventLoop'>>;

type Limits = NonNullable<SketchMetricReaderOptions['cardinalityLimits']>;

const readerFields: Fields<SketchMetricReaderOptions> = {
  ...deliveryFields,
  metricProducers: {
    parse: parse.listOf((producer) => {
      if (typeof Object(producer).collect !== 'function')
        throw new Error('an object with a collect function');
      return producer as MetricProducer;
    }),
  },
  cardinalityLimits: {
    parse: (limits) => {
      const names = ['default', ...Object.values(LIMIT_NAMES)];
      const fields = Object.fromEntries(names.map((name) => [name, { parse: parse.wholeNumber }]));
      try {
        return checkOptions('', limits as Limits, fields as Fields<Limits>);
      } catch {
        throw new Error(`an object with whole numbers for any of ${names.join(', ')}`);
      }
    },
  },
};

/**
 * The usual way in: `new MeterProvider({ readers: [new SketchMetricReader()] })`. It keeps histograms as
 * DDSketches, finds series without hashing their attributes, and delivers to its sinks.
 */
export class SketchMetricReader extends PeriodicExportingMetricReader {
  /** @internal */ readonly exporter: SketchMetricExporter;
  private readonly limits: Limits;
  private readonly producers: Set<Producer>;
  private readonly collections = new Serial();
  private collecting = 0;
  private collector: MetricProducer | undefined;
  /** The collectors in whose providers the fast path is installed. */
  private readonly adapted = new Set<MetricProducer>();
  private timer: NodeJS.Timeout | undefined;
  private stopping: Promise<void> | undefined;

  /** Throws if an option is invalid. */
  constructor(options: SketchMetricReaderOptions = {}) {
    const { metricProducers, cardinalityLimits, ...delivery } = checkOptions(
      'SketchMetricReader',
      options,
      readerFields,
    );
    const exporter = new SketchMetricExporter(delivery);
    super({ exporter });
    this.exporter = exporter;
    this.limits = cardinalityLimits ?? {};
    this.producers = new Set(metricProducers);
  }

  /**
   * `fast` once it is in a MeterProvider whose insides passed a trial. `public-api` otherwise: the SDK
   * then records into its own exponential histograms, which is slower and as accurate.
   */
  get mode(): 'fast' | 'public-api' {
    return this.collector && this.adapted.has(this.collector) ? 'fast' : 'public-api';
  }

  /** What became of the points, by the name of each sink. */
  stats(): Record<string, SinkStats> {
    return this.exporter.stats();
  }

  /** Publishes `stats()` through a meter, as `otel_sketch.points` and `otel_sketch.pending`. */
  publishStats(meter: Meter): void {
    this.exporter.publishStats(meter);
  }

  /** Called by the MeterProvider. This is where the fast path is installed. */
  override setMetricProducer(producer: MetricProducer): void {
    super.setMetricProducer(producer);
    this.use(producer);
  }

  /** As for any reader, but a `MetricProducer` that fails or hangs costs its own metrics alone. */
  override collect({
    timeoutMillis = this.exporter.delivery.exportTimeoutMillis,
  } = {}): Promise<CollectionResult> {
    return run(this.collectAll(timeoutMillis));
  }

  /** From `cardinalityLimits`; 2,000 by default. */
  override selectCardinalityLimit(instrumentType: InstrumentType): number {
    return this.limits[LIMIT_NAMES[instrumentType]] ?? this.limits.default ?? DEFAULT_CARDINALITY_LIMIT;
  }

  /** Resolves when every sink has what was recorded. Otherwise rejects within the timeout, and keeps the data. */
  override forceFlush({ timeoutMillis }: { timeoutMillis?: number } = {}): Promise<void> {
    return this.stopping ?? this.exporter.finish('flush', this.collectOnce(timeoutMillis), timeoutMillis);
  }

  /** Like `forceFlush`, and then stops. Every call gets the outcome of the first. */
  override shutdown({ timeoutMillis }: { timeoutMillis?: number } = {}): Promise<void> {
    clearInterval(this.timer);
    this.stopping ??= this.exporter.finish('shutdown', this.collectOnce(timeoutMillis), timeoutMillis);
    return this.stopping;
  }

  /** @internal */
  addProducer(producer: MetricProducer & Pick<Feeder, 'needsEventLoop'>): () => void {
    this.producers.add(producer);
    return () => this.producers.delete(producer);
  }

  /** The stock cycle waits for delivery before it collects again, so one slow sink would hold up the others. */
  protected override onInitialized(): void {
    // This cycle exports also when nothing was recorded.
    clearInterval(this.exporter.heartbeat);
    this.exporter.pipeline.feeders.add({
      publish: (millis) => (this.stopping ? this.collections.idle : this.collectOnce(millis)),
      needsEventLoop: () =>
        [this.collector, ...this.producers].some((each) => each && this.needsEventLoop(each)),
    });
    this.timer = setInterval(() => {
      if (this.collecting === 0) void this.collectOnce();
    }, this.exporter.delivery.exportIntervalMillis).unref();
  }

  /** @internal Reads from this collector, and takes its resource. One that was in use goes on being read. */
  use(collector: MetricProducer): void {
    if (this.collector) this.producers.add(this.collector);
    this.collector = collector;
    if (this.exporter.delivery.isDisabled) return;
    try {
      proveAdapter();
      install(collector, this.exporter.aggregation, (...rejected) =>
        this.exporter.pipeline.reject(...rejected),
      );
      this.adapted.add(collector);
    } catch (error) {
      warn(
        `this version of @opentelemetry/sdk-metrics is not one that we know (${messageOf(error)}), so recording ` +
          'takes the slower public API. Use SDK 1.30, 2 or 3, or a newer otel-sketch.',
      );
    }
  }

  private needsEventLoop(producer: Producer): boolean {
    return this.adapted.has(producer) ? mayCollectLater(producer) : (producer.needsEventLoop?.() ?? true);
  }

  /** Never rejects. */
  private collectOnce(millis = this.exporter.delivery.exportTimeoutMillis): Promise<void> {
    this.collecting++;
    return this.collections.run(this.collectAndExport(millis * WAITING_SHARE));
  }

  private *collectAndExport(timeoutMillis: number): Task {
    const { exporter } = this;
    const report = (error: unknown): void =>
      exporter.pipeline.report('collect', `collecting failed: ${messageOf(error)}`);
    try {
      const { resourceMetrics, errors } = yield* wait(this.collect({ timeoutMillis }));
      for (const error of errors) report(error);
      yield exporter.accept(resourceMetrics, timeoutMillis);
    } catch (error) {
      report(error);
    }
    this.collecting--;
  }

  private *collectAll(timeoutMillis: number): Task<CollectionResult> {
    if (!this.collector)
      throw new Error(
        'the reader is in no MeterProvider: pass it in `readers`, which needs SDK 1.30 or newer',
      );
    const all = [this.collector, ...this.producers];
    const [own, ...others] = yield* allSettled(all.map((each) => run(this.collectFrom(each, timeoutMillis))));
    if (!own.isOk) throw own.error;
    const { resourceMetrics, errors } = own.value;
    for (const other of others) {
      errors.push(...(other.isOk ? other.value.errors : [other.error]));
      if (other.isOk) resourceMetrics.scopeMetrics.push(...other.value.resourceMetrics.scopeMetrics);
    }
    return own.value;
  }

  private *collectFrom(producer: MetricProducer, timeoutMillis: number): Task<CollectionResult> {
    const collecting = this.adapted.has(producer)
      ? run(collect(producer, timeoutMillis))
      : run(wait(producer.collect({ timeoutMillis })));
    // A provider keeps to the timeout by itself, and what it has collected exists nowhere else.
    const isProvider = producer === this.collector || this.adapted.has(producer);
    const { resourceMetrics, errors = [] } = yield* wait(
      isProvider ? collecting : within(collecting, timeoutMillis * PRODUCER_GRACE, producerTooLate),
    );
    const scopeMetrics = yield* readMetrics(resourceMetrics.scopeMetrics);
    return { resourceMetrics: { ...resourceMetrics, scopeMetrics }, errors };
  }
}

function producerTooLate(): never {
  throw new Error('a MetricProducer took too long');
}
