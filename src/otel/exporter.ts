import type { Meter } from '@opentelemetry/api';
import * as sdk from '@opentelemetry/sdk-metrics';
import { type Attributes, joinAttributes } from '../aggregate/attributes';
import { configureDelivery, type Delivery, type DeliveryOptions, startPipeline } from '../config/delivery';
import type { Patience } from '../delivery/outbox';
import type { Pipeline } from '../delivery/pipeline';
import type { SinkStats } from '../delivery/stats';
import { Serial, within } from '../delivery/time';
import { allSettled, run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { type OfAnySdk, stockAggregation } from './adapter/aggregations';
import { DDSketchAggregation } from './aggregation';
import { Converter } from './convert';
import { observeStats } from './self-metrics';

type ExportResult = Parameters<Parameters<sdk.PushMetricExporter['export']>[1]>[0];

const [SUCCESS, FAILED] = [0, 1];
const RESOURCE_PATIENCE_MILLIS = 1000;
/** The part of a timeout that is left for delivery, however long collecting takes. */
const MIN_DELIVERY_SHARE = 0.2;

/** Levels are asked for as totals, so that the SDK goes on reporting one that does not change. */
const CUMULATIVE_TYPES = ['UP_DOWN_COUNTER', 'OBSERVABLE_UP_DOWN_COUNTER', 'GAUGE'];

/**
 * A push exporter that turns metrics into DDSketch partial aggregates, and holds them until each sink's
 * backend has them. It works in a stock `PeriodicExportingMetricReader`, through the public API alone;
 * `SketchMetricReader` has one inside, and records faster.
 */
export class SketchMetricExporter implements sdk.PushMetricExporter {
  /** @internal */ readonly delivery: Delivery;
  /** @internal */ readonly pipeline: Pipeline;
  /** @internal */ readonly aggregation: DDSketchAggregation;
  private readonly converter: Converter;
  private readonly conversions = new Serial();
  /** @internal */ readonly heartbeat: NodeJS.Timeout;
  private wasCalled = false;
  private awaitsResource = true;
  private isShutDown = false;

  /** Throws if an option is invalid. */
  constructor(options: DeliveryOptions = {}) {
    this.delivery = configureDelivery(new.target.name, options);
    this.pipeline = startPipeline(this.delivery);
    this.aggregation = new DDSketchAggregation(this.delivery.sketchOptions);
    this.converter = new Converter(this.delivery.sketchOptions, (name, cause) =>
      this.pipeline.reject(1, name, cause),
    );
    // What the stock reader has not collected yet is out of reach here.
    this.pipeline.feeders.add({ publish: () => this.conversions.idle, needsEventLoop: () => false });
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
    void this.accept(metrics);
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
  accept(metrics: sdk.ResourceMetrics, resourcePatience = RESOURCE_PATIENCE_MILLIS): Promise<void> {
    this.wasCalled = true;
    return this.conversions.run(this.convertAndPush(metrics, resourcePatience));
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
    }
    return run(this.deliver(patience, collecting, millis));
  }

  private *convertAndPush(metrics: sdk.ResourceMetrics, resourcePatience: number): Task {
    try {
      const { resource } = metrics;
      const aggregates = yield* this.converter.convert(metrics);
      // A detector that never answers costs its attributes, and no data.
      if (resource.asyncAttributesPending && this.awaitsResource) {
        const detected = run(allSettled([resource.waitForAsyncAttributes?.()]));
        this.awaitsResource =
          (yield* wait(within<unknown>(detected, resourcePatience, () => false))) !== false;
      }
      this.pipeline.push(aggregates, this.withEnvironment(resource.attributes));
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
