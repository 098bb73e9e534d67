import { type PartialAggregate, streamKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import type { Delivery } from '../../config/delivery';
import type { Pipeline } from '../../delivery/pipeline';
import { within } from '../../delivery/time';
import { allSettled, Interrupted, run, type Task, wait } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { Publisher } from '../publisher';
import { Registry } from '../registry';

/** What is passed on within one turn of the event loop. More waits, merged, for the next report. */
const MAX_QUEUED = 10_000;
const MAX_HELD_SERIES = 50_000;
const COLLECTOR_MILLIS = 1000;

/** How the toolkit's aggregates leave: with each report, or at once from scopes and in immediate mode. */
export class Outlet {
  readonly publisher: Publisher;
  readonly registry: Registry;
  lastReport: readonly PartialAggregate[] = [];
  private queue: { ofScopes: PartialAggregate[]; values: PartialAggregate[] } | undefined;
  private held = new AggregateSet();
  private readonly collectors = new Set<(registry: Registry) => unknown>();

  /** Without sinks there is nowhere to pass anything at once, and all waits for a reader to collect it. */
  constructor(
    private readonly pipeline: Pipeline,
    private readonly delivery: Delivery,
    readonly isImmediate: boolean,
  ) {
    this.publisher = new Publisher(pipeline, delivery, {
      complete: (window) => this.complete(window),
      needsEventLoop: () => this.collectors.size > 0,
    });
    this.registry = this.publisher.registry;
  }

  pass(aggregate: PartialAggregate, isOneValue: boolean): void {
    const { ofScopes, values } = this.queue ?? { ofScopes: [], values: [] };
    if (this.delivery.sinks.length === 0 || ofScopes.length + values.length >= MAX_QUEUED) {
      this.hold(aggregate);
      return;
    }
    if (!this.queue) setImmediate(() => this.sendQueue());
    this.queue = { ofScopes, values };
    (isOneValue ? values : ofScopes).push(aggregate);
  }

  /** Keeps an aggregate for the next report. */
  hold(aggregate: PartialAggregate): void {
    const key = streamKey(aggregate);
    if (this.held.size < MAX_HELD_SERIES || this.held.has(key)) this.held.add(aggregate, key);
    else this.pipeline.reject(1, aggregate.name, `over ${MAX_HELD_SERIES} series wait for the next report`);
  }

  /** Returns a function that removes it. */
  addCollector(collector: (registry: Registry) => unknown): () => void {
    this.collectors.add(collector);
    return () => this.collectors.delete(collector);
  }

  private sendQueue(): void {
    const { ofScopes = [], values = [] } = this.queue ?? {};
    this.queue = undefined;
    if (ofScopes.length > 0) this.pipeline.push(ofScopes);
    if (values.length > 0) this.pipeline.push(values, { isImmediate: true });
  }

  private *complete(window: PartialAggregate[]): Task<PartialAggregate[]> {
    const outcomes = yield* allSettled(Array.from(this.collectors, (collector) => run(this.call(collector))));
    const collected = outcomes.map((outcome) => (outcome.isOk ? outcome.value : []));
    this.sendQueue();
    const { held } = this;
    this.held = new AggregateSet();
    let report = window.concat(...collected);
    if (held.size > 0) {
      yield held.addAll(report);
      report = held.values();
    }
    this.lastReport = report;
    return report;
  }

  /** What a collector recorded before it failed is reported all the same. */
  private *call(collector: (registry: Registry) => unknown): Task<PartialAggregate[]> {
    const registry = new Registry(this.registry.options);
    try {
      const late = (): never => {
        throw new Error(`it took over ${COLLECTOR_MILLIS} ms`);
      };
      yield within(run(wait(collector(registry))), COLLECTOR_MILLIS, late, true);
    } catch (error) {
      if (!(error instanceof Interrupted))
        this.pipeline.report('collector', `a collector failed: ${messageOf(error)}`);
    }
    return [...registry.collect(true)];
  }
}
