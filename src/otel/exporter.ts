import type { Meter } from '@opentelemetry/api';
import * as sdk from '@opentelemetry/sdk-metrics';
import { endMarker, isLevel, type PartialAggregate } from '../aggregate/aggregate';
import { type Attributes, joinAttributes } from '../aggregate/attributes';
import { intervalOf, type Pace, paceAfter } from '../aggregate/writer';
import {
  configureDelivery,
  type Delivery,
  type DeliveryOptions,
  deliveryFields,
  startPipeline,
} from '../config/delivery';
import type { Pipeline, PushOptions } from '../delivery/pipeline';
import type { Claim } from '../delivery/shape';
import type { SinkStats } from '../delivery/stats';
import { Serial, within } from '../delivery/time';
import type { Patience } from '../delivery/waiters';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields } from '../settings/settings';
import { isBlocking } from '../util/loop';
import { allSettled, run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { type OfAnySdk, stockAggregation } from './adapter/aggregations';
import { CLAIMS } from './adapter/neighbours';
import { DDSketchAggregation } from './aggregation';
import { Converter } from './convert';
import { type ExemplarSetting, keepsExemplars } from './exemplars';
import { observeStats } from './self-metrics';

type ExportResult = Parameters<Parameters<sdk.PushMetricExporter['export']>[1]>[0];

const [SUCCESS, FAILED] = [0, 1];
const RESOURCE_PATIENCE_MILLIS = 1000;
/** The part of a timeout that is left for delivery, however long collecting takes. */
const MIN_DELIVERY_SHARE = 0.2;

/** Levels are asked for as totals, so that the SDK goes on reporting one that does not change. */
const CUMULATIVE_TYPES = ['UP_DOWN_COUNTER', 'OBSERVABLE_UP_DOWN_COUNTER', 'GAUGE'];

/** The options of `SketchMetricExporter`. */
export interface SketchMetricExporterOptions extends DeliveryOptions {
  /** Whether `forceFlush` and `shutdown` reject if data was not delivered, as by default. If false, they warn. */
  rejectUndelivered?: boolean;
  /**
   * Whether histograms keep the traces of a few of their values, as by default. `OTEL_METRICS_EXEMPLAR_FILTER` can
   * turn that off too. Only `SketchMetricReader` sees traces: the stock SDK passes none to an exporter.
   */
  exemplars?: boolean;
}

/** @internal */
export const exporterFields: Fields<SketchMetricExporterOptions> = {
  ...deliveryFields,
  rejectUndelivered: { parse: parse.flag },
  exemplars: { parse: parse.flag },
};

/** @internal How one export is handed over. */
export interface Handover extends Omit<PushOptions, 'resource'> {
  /** How long to wait for resource detectors. */
  resourceMillis?: number;
}

/**
 * A push exporter that turns metrics into DDSketch partial aggregates, and holds them until each sink's
 * backend has them. It works in a stock `PeriodicExportingMetricReader`, through the public API alone;
 * `SketchMetricReader` has one inside, and records faster.
 */
export class SketchMetricExporter implements sdk.PushMetricExporter {
  /** @internal */ delivery: Delivery;
  /** @internal */ pipeline: Pipeline;
  /** @internal */ readonly aggregation: DDSketchAggregation;
  /** @internal */ readonly exemplars: ExemplarSetting;
  private readonly converter: Converter;
  private readonly conversions = new Serial();
  /** @internal */ readonly heartbeat: NodeJS.Timeout;
  private readonly rejectsUndelivered: boolean;
  private pace: Pace | undefined;
  /** Those of the last export of a stock reader, which does not say that it is the last. */
  private levels: PartialAggregate[] = [];
  private wasCalled = false;
  private awaitsResource = true;
  private isShutDown = false;

  /** Throws if an option is invalid. */
  constructor(options: SketchMetricExporterOptions = {}) {
    const {
      rejectUndelivered = true,
      exemplars,
      ...delivery
    } = checkOptions(new.target.name, options, exporterFields);
    this.rejectsUndelivered = rejectUndelivered;
    this.delivery = configureDelivery(new.target.name, delivery);
    this.exemplars = { isOn: keepsExemplars(exemplars, this.delivery.settings) };
    this.pipeline = startPipeline(this.delivery);
    this.aggregation = new DDSketchAggregation(this.delivery.sketchOptions);
    this.converter = new Converter(this.aggregation.sketchOptions, (name, cause) =>
      this.pipeline.reject(1, name, cause),
    );
    // What the stock reader has not collected yet is out of reach here.
    this.pipeline.feeders.add({
      publish: () => (isBlocking() ? this.conversions.run(this.endLevels()) : this.conversions.idle),
      needsEventLoop: () => false,
    });
    // The stock reader calls no exporter while nothing is recorded.
    this.heartbeat = setInterval(() => {
      if (!this.wasCalled) this.pipeline.push([]);
      this.wasCalled = false;
    }, this.delivery.exportIntervalMillis).unref();
  }

  /** The result is a failure if a sink does not have the data yet. The data is kept and retried all the same. */
  export(metrics: sdk.ResourceMetrics, resultCallback: (result: ExportResult) => void): void {
    if (this.isShutDown) {
      resultCallback({ code: FAILED, error: new Error('otel-sketch: the exporter is shut down') });
      return;
    }
    // A stock reader does not tell its interval.
    this.pace = paceAfter(this.pace, Date.now());
    void this.accept(metrics, {
      intervalMillis: Math.max(intervalOf(this.pace), this.delivery.exportIntervalMillis),
    });
    this.finish('export').then(
      () => resultCallback({ code: SUCCESS }),
      (error) => resultCallback({ code: FAILED, error }),
    );
  }

  /** Resolves when every sink has what was exported. Otherwise rejects within the timeout, and keeps the data. */
  forceFlush(): Promise<void> {
    return this.finish('flush');
  }

  /** Like `forceFlush`, and then stops. What is undelivered stays in the spool, or is counted as dropped. */
  shutdown(): Promise<void> {
    return this.finish('shutdown');
  }

  /** Asks for exponential histograms that are fine enough, and for the SDK's default otherwise. */
  selectAggregation(instrumentType: sdk.InstrumentType): OfAnySdk {
    if (this.delivery.isDisabled) return stockAggregation('Drop');
    return instrumentType === sdk.InstrumentType.HISTOGRAM ? this.aggregation : stockAggregation('Default');
  }

  /** Asks for deltas of counters and histograms. */
  selectAggregationTemporality(instrumentType: sdk.InstrumentType): sdk.AggregationTemporality {
    return sdk.AggregationTemporality[CUMULATIVE_TYPES.includes(instrumentType) ? 'CUMULATIVE' : 'DELTA'];
  }

  /** What became of the points, by the name of each sink. */
  stats(): Record<string, SinkStats> {
    return this.pipeline.stats();
  }

  /** Publishes `stats()` through a meter, as `otel_sketch.points` and `otel_sketch.pending`. */
  publishStats(meter: Meter): void {
    observeStats(meter, () => this.stats());
  }

  /** @internal Hands metrics to the outboxes. Never rejects. */
  accept(metrics: sdk.ResourceMetrics, handover: Handover = {}): Promise<void> {
    this.wasCalled = true;
    return this.conversions.run(this.convertAndPush(metrics, handover));
  }

  /** @internal Waits for `collecting`, and then for delivery, both within the one timeout. */
  finish(
    patience: Patience,
    collecting?: Promise<void>,
    millis = this.delivery.exportTimeoutMillis,
  ): Promise<void> {
    if (patience === 'shutdown') {
      this.isShutDown = true;
      clearInterval(this.heartbeat);
      void this.conversions.run(this.endLevels());
    }
    const delivering = this.deliver(patience, collecting, millis);
    return run(
      this.rejectsUndelivered || patience === 'export' ? delivering : this.warnIfFailing(delivering),
    );
  }

  /** @internal Starts anew with the variables as they are now. Only for before the first export. */
  reconfigure({ rejectUndelivered: _, exemplars, ...options }: SketchMetricExporterOptions): void {
    const before = { pipeline: this.pipeline, warnings: this.delivery.settings.warnings };
    this.delivery = configureDelivery('register', options);
    this.exemplars.isOn = keepsExemplars(exemplars, this.delivery.settings);
    const { warnings } = this.delivery.settings;
    warnings.splice(0, Infinity, ...warnings.filter((warning) => !before.warnings.includes(warning)));
    this.pipeline = startPipeline(this.delivery);
    for (const feeder of before.pipeline.feeders) this.pipeline.feeders.add(feeder);
    void run(before.pipeline.close());
    Object.assign(this.aggregation.sketchOptions, this.delivery.sketchOptions);
  }

  /** @internal */
  [CLAIMS](): Claim[] {
    return this.pipeline.claims();
  }

  private *endLevels(): Task {
    yield;
    const ends = this.levels
      .splice(0)
      .map((level) => endMarker(level, level.attributes, Math.max(level.end, Date.now())));
    if (ends.length > 0) this.pipeline.push(ends, { isLast: true });
  }

  private *warnIfFailing(delivering: Task): Task {
    try {
      yield* delivering;
    } catch (error) {
      this.pipeline.report('undelivered', messageOf(error).replace(/^otel-sketch: /, ''));
    }
  }

  private *convertAndPush(metrics: sdk.ResourceMetrics, handover: Handover): Task {
    const { resourceMillis = RESOURCE_PATIENCE_MILLIS, ...pushing } = handover;
    try {
      const { resource } = metrics;
      const aggregates = yield* this.converter.convert(metrics);
      // A detector that never answers costs its attributes, and no data.
      if (resource.asyncAttributesPending && this.awaitsResource) {
        const detected = run(allSettled([resource.waitForAsyncAttributes?.()]));
        this.awaitsResource = (yield* wait(within<unknown>(detected, resourceMillis, () => false))) !== false;
      }
      if (this.pace) this.levels = aggregates.filter(isLevel);
      this.pipeline.push(aggregates, { ...pushing, resource: this.withEnvironment(resource.attributes) });
    } catch (error) {
      this.pipeline.reject(1, 'an export', messageOf(error));
    }
  }

  private *deliver(patience: Patience, collecting: Promise<void> | undefined, millis: number): Task {
    const deadline = performance.now() + millis;
    const collectingMillis = millis * (1 - MIN_DELIVERY_SHARE);
    const isWhole = yield* wait(within(run(this.pushed(collecting)), collectingMillis, () => false, true));
    const left = Math.max(deadline - performance.now(), millis * MIN_DELIVERY_SHARE);
    if (patience === 'shutdown') yield this.pipeline.shutdown(left);
    else yield* this.pipeline.drain(patience, left);
    if (!isWhole) throw new Error(`otel-sketch: collecting took longer than ${millis} ms`);
  }

  private *pushed(collecting?: Promise<void>): Task<boolean> {
    yield collecting;
    yield this.conversions.idle;
    return true;
  }

  /** The SDK's default resource does not read OTel's variables. */
  private withEnvironment(attributes: sdk.ResourceMetrics['resource']['attributes']): Attributes {
    const environment = this.delivery.resource;
    const name = String(attributes['service.name'] ?? 'unknown_service');
    const isUnnamed = name.startsWith('unknown_service') && 'service.name' in environment;
    return joinAttributes(environment, {
      ...attributes,
      ...(isUnnamed && { 'service.name': environment['service.name'] }),
    });
  }
}
