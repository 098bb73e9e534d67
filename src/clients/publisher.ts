import type { PartialAggregate } from '../aggregate/aggregate';
import type { Delivery } from '../config/delivery';
import type { Feeder, Pipeline } from '../delivery/pipeline';
import { Serial } from '../delivery/time';
import { inSlices } from '../util/slices';
import { run, type Task, whenSettled } from '../util/tasks';
import { Registry } from './registry';

/** What every client is: a registry whose windows go to a pipeline. It holds no process alive. */
export class Publisher implements Feeder {
  readonly registry: Registry;
  private readonly windows = new Serial();
  private waiting: Promise<void> | undefined;
  /** Whether only scrapes have asked for the window that waits. */
  private isEarly = false;
  private isStopped = false;
  private timer: NodeJS.Timeout | undefined;

  /** `complete` may add to each window, or change it, before it goes. */
  constructor(
    readonly pipeline: Pipeline,
    { sketchOptions }: Delivery,
    private readonly options: {
      sketchesAll?: boolean;
      needsEventLoop?(): boolean;
      complete?(window: PartialAggregate[]): Task<PartialAggregate[]>;
    } = {},
  ) {
    this.registry = new Registry({
      sketchOptions,
      sketchesAll: options.sketchesAll,
      reject: (...rejected) => pipeline.reject(...rejected),
      report: (...report) => pipeline.report(...report),
    });
  }

  /** Publishes after each `delay()`, and when the process ends, until it is stopped. */
  start(delay: () => number): void {
    if (this.timer) return;
    this.isStopped = false;
    this.pipeline.feeders.add(this);
    const schedule = (): void => {
      this.timer = setTimeout(() => {
        schedule();
        void this.publish();
      }, delay()).unref();
    };
    schedule();
  }

  /** Publishes its last window. */
  stop(): void {
    if (!this.timer) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.isStopped = true;
    // The window that it holds now is still to be delivered, also if the process ends first.
    whenSettled(this.publish(), () => this.timer || this.pipeline.feeders.delete(this));
  }

  needsEventLoop(): boolean {
    return this.options.needsEventLoop?.() ?? false;
  }

  /** Ends the window and gives its aggregates. */
  take(): Promise<PartialAggregate[]> {
    return this.windows.run(this.endWindow());
  }

  /** Calls that come before the window has begun to be taken share it. */
  publish(_?: number, { isEarly = false } = {}): Promise<void> {
    this.isEarly = isEarly && (this.isEarly || !this.waiting);
    this.waiting ??= this.windows.run(this.pushWindow());
    return this.waiting;
  }

  flush(millis?: number): Promise<void> {
    return run(this.publishAndDrain(millis));
  }

  private *endWindow(): Task<PartialAggregate[]> {
    const window: PartialAggregate[] = [];
    yield inSlices(this.registry.collect(), (aggregate) => window.push(aggregate));
    return this.options.complete ? yield* this.options.complete(window) : window;
  }

  private *pushWindow(): Task {
    const { isEarly } = this;
    this.waiting = undefined;
    const window = yield* this.endWindow();
    this.pipeline.push(window, { isLast: this.isStopped, isEarly });
  }

  private *publishAndDrain(millis: number | undefined): Task {
    yield this.publish();
    yield* this.pipeline.drain('flush', millis);
  }
}
