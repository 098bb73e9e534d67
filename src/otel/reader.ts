import type { Meter } from '@opentelemetry/api';
import {
  type CollectionResult,
  type InstrumentType,
  type MetricProducer,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { warn } from '../delivery/log';
import type { SinkStats } from '../delivery/stats';
import { Serial } from '../delivery/time';
import { DEFAULT_CARDINALITY_LIMIT } from '../recording/series-table';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields } from '../settings/settings';
import { run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { install } from './adapter/install';
import { claimsOfNeighbours, noted, UNDER_WAY, watchNeighbours } from './adapter/neighbours';
import { proveAdapter } from './adapter/proof';
import {
  exporterFields,
  type Handover,
  SketchMetricExporter,
  type SketchMetricExporterOptions,
} from './exporter';
import { type Producer, Sources } from './sources';

/** Callbacks and resource detectors each get this part of a timeout, and delivery the rest. */
const WAITING_SHARE = 0.35;
const ANNOUNCE_MILLIS = 60_000;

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
export interface SketchMetricReaderOptions extends SketchMetricExporterOptions {
  /** More sources of metrics, as for any reader. */
  metricProducers?: MetricProducer[];
  /** The most series of one instrument in one interval, by its kind. The default is 2,000. */
  cardinalityLimits?: Partial<Record<'default' | (typeof LIMIT_NAMES)[keyof typeof LIMIT_NAMES], number>>;
}

type Limits = NonNullable<SketchMetricReaderOptions['cardinalityLimits']>;

const readerFields: Fields<SketchMetricReaderOptions> = {
  ...exporterFields,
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
  /** @internal */ readonly [UNDER_WAY] = new Set<Promise<unknown>>();
  /** @internal While it is set, settings may still change: it is called before they are used. */
  refreshSettings: (() => void) | undefined;
  private readonly limits: Limits;
  private readonly sources: Sources;
  private readonly collections = new Serial();
  private announcedAt = -Infinity;
  private collecting = 0;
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
    this.sources = new Sources(new Set(metricProducers));
  }

  /**
   * `fast` once it is in a MeterProvider whose insides passed a trial. `public-api` otherwise: the SDK
   * then records into its own exponential histograms, which is slower and as accurate.
   */
  get mode(): 'fast' | 'public-api' {
    return this.sources.collector && this.sources.adapted.has(this.sources.collector) ? 'fast' : 'public-api';
  }

  /** @internal An SDK before 1.30 ignores the readers that it is given. */
  get isInProvider(): boolean {
    return this.sources.collector !== undefined;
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
    return run(this.sources.collect(timeoutMillis));
  }

  /** From `cardinalityLimits`; 2,000 by default. */
  override selectCardinalityLimit(instrumentType: InstrumentType): number {
    return this.limits[LIMIT_NAMES[instrumentType]] ?? this.limits.default ?? DEFAULT_CARDINALITY_LIMIT;
  }

  /** Resolves when every sink has what was recorded. Otherwise rejects within the timeout, and keeps the data. */
  override forceFlush({ timeoutMillis }: { timeoutMillis?: number } = {}): Promise<void> {
    return this.stopping ?? this.finish('flush', timeoutMillis);
  }

  /** Like `forceFlush`, and then stops. Every call gets the outcome of the first. */
  override shutdown({ timeoutMillis }: { timeoutMillis?: number } = {}): Promise<void> {
    this.stopping ??= this.finish('shutdown', timeoutMillis);
    clearInterval(this.timer);
    return this.stopping;
  }

  /** @internal */
  addProducer(producer: Producer): () => void {
    this.sources.producers.add(producer);
    return () => this.sources.producers.delete(producer);
  }

  /** The stock cycle waits for delivery before it collects again, so one slow sink would hold up the others. */
  protected override onInitialized(): void {
    // This cycle exports also when nothing was recorded.
    clearInterval(this.exporter.heartbeat);
    this.exporter.pipeline.feeders.add({
      publish: (millis, marks) => (this.stopping ? this.collections.idle : this.collectOnce(millis, marks)),
      needsEventLoop: () => this.sources.needsEventLoop,
      prepare: () => this.settleSettings(),
    });
    this.startTimer();
  }

  /** @internal */
  reconfigure(options: SketchMetricExporterOptions): void {
    this.exporter.reconfigure(options);
    this.startTimer();
  }

  /** @internal From now on the settings stay as they are. */
  settleSettings(): void {
    this.refreshSettings?.();
    this.refreshSettings = undefined;
  }

  /** @internal Reads from this collector, and takes its resource. One that was in use goes on being read. */
  use(collector: MetricProducer): void {
    if (this.sources.collector) this.sources.producers.add(this.sources.collector);
    this.sources.collector = collector;
    watchNeighbours(collector);
    if (this.exporter.delivery.isDisabled) return;
    try {
      proveAdapter(collector);
      install(collector, {
        sketchOptions: this.exporter.aggregation.sketchOptions,
        exemplars: this.exporter.exemplars,
        encoder: () => this.exporter.pipeline.encoder(),
        reject: (...rejected) => this.exporter.pipeline.reject(...rejected),
      });
      this.sources.adapted.add(collector);
    } catch (error) {
      warn(
        `this version of @opentelemetry/sdk-metrics is not one that we know (${messageOf(error)}), so recording ` +
          'takes the slower public API. Use SDK 1.30, 2 or 3, or a newer otel-sketch.',
      );
    }
  }

  private startTimer(): void {
    clearInterval(this.timer);
    this.timer = setInterval(() => {
      if (this.collecting === 0)
        void this.collectOnce(undefined, this.isDueToAnnounce() ? { isAnnouncement: true } : {});
    }, this.exporter.delivery.exportIntervalMillis).unref();
  }

  /** A process with no instruments says now and then that it runs, so that the dashboard can tell what it lacks. */
  private isDueToAnnounce(): boolean {
    if (!this.sources.isBare || performance.now() - this.announcedAt < ANNOUNCE_MILLIS) return false;
    this.announcedAt = performance.now();
    return true;
  }

  /** The provider rejects with its first reader that does, and the process may then end before the others are done. */
  private finish(patience: 'flush' | 'shutdown', millis: number | undefined): Promise<void> {
    const neighbours = this.sources.collector ? watchNeighbours(this.sources.collector) : [];
    const own = noted(
      this[UNDER_WAY],
      this.exporter.finish(patience, this.collectOnce(millis, { isLast: patience === 'shutdown' }), millis),
    );
    return own.catch(async (error) => {
      await Promise.allSettled(neighbours.flatMap((underWay) => [...underWay]));
      throw error;
    });
  }

  /** Never rejects. */
  private collectOnce(millis?: number, marks: Handover = {}): Promise<void> {
    this.settleSettings();
    // A scrape under way is no reason for the timer to skip its turn.
    if (!marks.isEarly) this.collecting++;
    const timeoutMillis = (millis ?? this.exporter.delivery.exportTimeoutMillis) * WAITING_SHARE;
    return this.collections.run(this.collectAndExport(timeoutMillis, marks));
  }

  private *collectAndExport(timeoutMillis: number, marks: Handover): Task {
    const { exporter } = this;
    const report = (error: unknown): void =>
      exporter.pipeline.report('collect', `collecting failed: ${messageOf(error)}`);
    try {
      const { resourceMetrics, errors } = yield* wait(this.collect({ timeoutMillis }));
      for (const error of errors) report(error);
      const claimed = this.sources.collector ? claimsOfNeighbours(this.sources.collector) : [];
      const { resource, scopeMetrics } = resourceMetrics;
      const ours = scopeMetrics.filter((scope) => claimed.length > 0 && !this.sources.ofProvider.has(scope));
      const shared = scopeMetrics.filter((scope) => !ours.includes(scope));
      const handover = { resourceMillis: timeoutMillis, ...marks };
      yield exporter.accept({ resource, scopeMetrics: shared }, { ...handover, claimed });
      if (ours.length > 0) yield exporter.accept({ resource, scopeMetrics: ours }, handover);
    } catch (error) {
      report(error);
    }
    if (!marks.isEarly) this.collecting--;
  }
}
