import type { PartialAggregate, PointEncoder } from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import { type Batch, localSource, type Source } from '../aggregate/batch';
import { isBlocking } from '../util/loop';
import { allSettled, run, type Task } from '../util/tasks';
import { messageOf } from '../util/text';
import { deliverAtEnd, type Leaver } from './ending/ending';
import type { Reporter } from './log';
import { Outbox, type OutboxOptions } from './outbox';
import { type Claim, filterOf } from './shape';
import type { BuiltSink, Sink } from './sink';
import type { SinkStats } from './stats';
import { Serial, within } from './time';
import type { Patience } from './waiters';

/** The part of a shutdown's time that is kept for closing the spool. */
const CLOSE_MILLIS = 250;
/** The part of the time at exit that a try with the event loop may take. The rest is kept for the last try. */
const EARLY_SHARE = 0.8;
/** When the time is used up, values that came since still get this part of it to reach the spool. */
const SPOOLING_SHARE = 0.05;
/** Tries at the end that follow one another this closely belong to one ending, and share its time. */
const SAME_ENDING_MILLIS = 500;
/** What a scrape has collected goes with the next usual push. If none comes, it goes after so many intervals. */
const HELD_INTERVALS = 2;

export interface PipelineOptions extends OutboxOptions {
  sinks: readonly BuiltSink[];
  exportIntervalMillis: number;
  exportTimeoutMillis: number;
  exitTimeoutMillis: number;
  reporter: Reporter;
}

export interface PushOptions extends Pick<Batch, 'isImmediate' | 'isAnnouncement'> {
  /** The default is that of the last push. */
  resource?: Attributes;
  /** How often pushes come, where that is not the configured interval. */
  intervalMillis?: number;
  /** The writer ends with this push, as it does with any push at exit. */
  isLast?: boolean;
  /** What others send of these aggregates, which is then left out here. */
  claimed?: readonly Claim[];
  /** It was collected for a scrape. The sinks that send keep it until their usual time. */
  isEarly?: boolean;
}

/** What holds recorded values until it pushes them. */
export interface Feeder {
  /** Pushes what it holds, waiting for the user's callbacks within this time. Never rejects. */
  publish(millis: number, marks?: Pick<PushOptions, 'isEarly'>): Promise<void> | undefined;
  /** Whether that may wait on code of the user's. */
  needsEventLoop(): boolean;
  /** Called first when the process ends. It may still replace the pipeline. */
  prepare?(): void;
}

/** One process's way out: an outbox for each sink. Every front door pushes into one of these. */
export class Pipeline implements Leaver {
  /** These are asked for their last values when the process ends. */
  readonly feeders = new Set<Feeder>();
  private readonly outboxes: Outbox[];
  private readonly stay: (() => void) | undefined;
  private source: Source;
  private closing: Promise<void> | undefined;
  /** The time that the latest try at the end has left over, and when it ends, by `performance.now()`. */
  private lastTry = { leftMillis: 0, endsAt: -Infinity };
  private slabEncoder: PointEncoder | undefined;
  private isPublishingLast = false;
  private readonly catchUps = new Serial();
  /** The one that has not begun yet. */
  private nextCatchUp: Promise<void> | undefined;

  constructor(
    private readonly options: PipelineOptions,
    resource: Attributes,
  ) {
    this.source = { ...localSource(resource), intervalMillis: options.exportIntervalMillis };
    const names = distinctNames(options.sinks);
    this.outboxes = options.sinks.map((sink, at) => new Outbox(names[at], sink, options, options.reporter));
    // Nobody scrapes a process that has ended.
    const hasSender = options.sinks.some((sink) => !sink.attach);
    if (options.exitTimeoutMillis > 0 && hasSender) this.stay = deliverAtEnd(this);
    for (const { name, sink } of this.outboxes) {
      sink.attach?.({
        catchUp: (millis) => this.catchUp(Math.min(millis, options.exportTimeoutMillis)),
        report: (topic, message) => this.report(`${name} ${topic}`, `${name}: ${message}`),
      });
    }
  }

  push(
    aggregates: readonly PartialAggregate[],
    { resource, intervalMillis, isLast, isEarly, claimed = [], ...marks }: PushOptions = {},
  ): void {
    this.source = {
      ...this.source,
      resource: resource ?? this.source.resource,
      intervalMillis: intervalMillis ?? this.source.intervalMillis,
      hasEnded: isLast || isBlocking() || undefined,
    };
    // A heartbeat is no reason to hold up the end.
    if (aggregates.length === 0 && this.isPublishingLast) return;
    for (const outbox of this.outboxes) {
      const isHeld = isEarly && !outbox.sink.attach;
      const rivals = claimed.filter(({ recipient }) => recipient === outbox.sink.recipient);
      const own =
        rivals.length === 0
          ? aggregates
          : aggregates.filter((each) => !rivals.some(({ covers }) => covers(each)));
      if (own.length === 0 && (rivals.length > 0 || isHeld)) continue;
      const holdMillis = isHeld ? HELD_INTERVALS * this.options.exportIntervalMillis : 0;
      outbox.push({ source: this.source, aggregates: own, ...marks }, holdMillis);
    }
  }

  /** Where all points go as they are to sinks of our own format, they may be encoded at once. */
  encoder(): PointEncoder | undefined {
    const { sinks } = this.options;
    const changesPoints = (sink: Sink): unknown =>
      sink.prefix ||
      sink.filter ||
      sink.resourceAttributes ||
      sink.dropAttributes ||
      sink.flushIntervalMillis;
    if (sinks.length === 0 || sinks.some((sink) => !sink.takesEncoded || changesPoints(sink)))
      return undefined;
    const { SlabEncoder }: typeof import('../encoding/encoded-point') = require('../encoding/encoded-point');
    this.slabEncoder ??= new SlabEncoder();
    return this.slabEncoder;
  }

  claims(): Claim[] {
    return this.options.sinks.flatMap((sink) =>
      sink.recipient ? { recipient: sink.recipient, covers: filterOf(sink, () => {}) } : [],
    );
  }

  /** Counts and reports values that never became part of an aggregate. */
  reject(values: number, metric: string, cause: string): void {
    for (const outbox of this.outboxes) outbox.countInvalid(values);
    this.report('invalid', `dropped ${values} of the values of ${metric}: ${cause}`);
  }

  report(topic: string, message: string): void {
    this.options.reporter.report(topic, message);
  }

  /** After a flush that nobody awaits has failed. Each failure has been reported already, with its cause. */
  reportUndelivered(): void {
    for (const outbox of this.outboxes) outbox.reportUndelivered();
  }

  /** Resolves when every sink has what was pushed; rejects, within the time, with why not. */
  *drain(patience: Patience, millis = this.options.exportTimeoutMillis): Task {
    if (this.closing && patience !== 'shutdown' && patience !== 'exit') {
      yield this.closing;
      return;
    }
    const outcomes = yield* allSettled(this.outboxes.map((outbox) => run(outbox.drain(patience, millis))));
    const problems = outcomes.flatMap((outcome, at) => {
      const problem = outcome.isOk ? outcome.value : messageOf(outcome.error);
      return problem === undefined ? [] : [`${this.outboxes[at].name}: ${problem}`];
    });
    if (problems.length > 0) throw new Error(`otel-sketch: ${problems.join('; ')}`);
  }

  /** Every call gets the outcome of the first. */
  shutdown(millis = this.options.exportTimeoutMillis): Promise<void> {
    this.closing ??= run(this.drainAndClose(millis));
    return this.closing;
  }

  /** Stops sending, with no wait for a backend. */
  *close(): Task {
    this.feeders.clear();
    yield* allSettled(this.outboxes.map((outbox) => run(outbox.close())));
    this.stay?.();
  }

  stats(): Record<string, SinkStats> {
    return Object.fromEntries(this.outboxes.map((outbox) => [outbox.name, outbox.stats()]));
  }

  prepare(): void {
    for (const feeder of this.feeders) feeder.prepare?.();
  }

  exitMillis(): number {
    const whole = this.options.exitTimeoutMillis;
    const isSameEnding = performance.now() - this.lastTry.endsAt < SAME_ENDING_MILLIS;
    return isSameEnding ? Math.max(this.lastTry.leftMillis, whole * SPOOLING_SHARE) : whole;
  }

  needsEventLoop(): boolean {
    return (
      this.options.sinks.some((sink) => sink.runsUserCode) ||
      [...this.feeders].some((feeder) => feeder.needsEventLoop())
    );
  }

  hurry(): void {
    void run(this.publishAndDrain('hurry', this.options.exportTimeoutMillis));
  }

  deliverLast(): Promise<void> {
    return run(this.tryLast());
  }

  /** Scrapes that come while one is collected for share the next collection. */
  private catchUp(millis: number): Promise<void> {
    this.nextCatchUp ??= this.catchUps.run(this.publishEarly(millis));
    return within(this.nextCatchUp, millis, () => {});
  }

  private *publishEarly(millis: number): Task {
    this.nextCatchUp = undefined;
    yield* allSettled(Array.from(this.feeders, (feeder) => feeder.publish(millis, { isEarly: true })));
    const scraped = this.outboxes.filter(({ sink }) => sink.attach);
    yield* allSettled(scraped.map((outbox) => run(outbox.drain('hurry', millis))));
  }

  private *tryLast(): Task {
    const [began, available] = [performance.now(), this.exitMillis()];
    const millis = isBlocking() ? available : available * EARLY_SHARE;
    // Noted beforehand too, as the end of the process may cut this try short.
    this.lastTry = { leftMillis: available - millis, endsAt: began + millis };
    this.isPublishingLast = true;
    yield* this.publishAndDrain('exit', millis);
    this.isPublishingLast = false;
    if (isBlocking()) for (const sink of this.options.sinks) sink.leave?.();
    const endsAt = performance.now();
    this.lastTry = { leftMillis: available - (endsAt - began), endsAt };
  }

  private *publishAndDrain(patience: Patience, millis: number): Task {
    const deadline = performance.now() + millis;
    const published = run(allSettled(Array.from(this.feeders, (feeder) => feeder.publish(millis))));
    yield within<unknown>(published, millis, () => {}, patience === 'exit');
    yield* allSettled([run(this.drain(patience, deadline - performance.now()))]);
  }

  private *drainAndClose(millis: number): Task {
    const closeMillis = Math.min(CLOSE_MILLIS, millis / 10);
    const deadline = performance.now() + millis;
    try {
      yield* this.drain('shutdown', millis - closeMillis);
    } finally {
      yield within(run(this.close()), Math.max(closeMillis, deadline - performance.now()), () => {}, true);
    }
  }
}

/** The second `statsum` is `statsum-2`. */
export function distinctNames(sinks: readonly Sink[]): string[] {
  return sinks.map(({ name }, at) => {
    const earlier = sinks.slice(0, at).filter((sink) => sink.name === name).length;
    return earlier === 0 ? name : `${name}-${earlier + 1}`;
  });
}
