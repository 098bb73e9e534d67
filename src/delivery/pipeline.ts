import type { PartialAggregate } from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import { localSource, type Source } from '../aggregate/batch';
import { allSettled, run, type Task } from '../util/tasks';
import { messageOf } from '../util/text';
import type { Reporter } from './log';
import { Outbox, type OutboxOptions, type Patience } from './outbox';
import type { Sink } from './sink';
import type { SinkStats } from './stats';
import { within } from './time';

/** How long the end of the process waits for a backend. */
export const EXIT_MILLIS = 2000;

/** The part of a shutdown's time that is kept for closing the spool. */
const CLOSE_MILLIS = 250;

export interface PipelineOptions extends OutboxOptions {
  sinks: readonly Sink[];
  exportTimeoutMillis: number;
  reporter: Reporter;
}

/** One process's way out: an outbox for each sink. Every front door pushes into one of these. */
export class Pipeline {
  private readonly outboxes: Outbox[];
  private source: Source;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly options: PipelineOptions,
    resource: Attributes,
  ) {
    this.source = localSource(resource);
    const names = distinctNames(options.sinks);
    this.outboxes = options.sinks.map((sink, at) => new Outbox(names[at], sink, options, options.reporter));
  }

  push(
    aggregates: readonly PartialAggregate[],
    resource = this.source.resource,
    isImmediate?: boolean,
  ): void {
    this.source = { ...this.source, resource };
    for (const outbox of this.outboxes)
      outbox.push({ source: this.source, aggregates, ...(isImmediate && { isImmediate }) });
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
    const fate = this.options.spoolDir
      ? 'wait in the spool'
      : 'are lost if the process ends now (see spoolDir)';
    for (const [name, { pending }] of Object.entries(this.stats())) {
      if (pending > 0) this.report(`${name} undelivered`, `${name}: ${pending} undelivered points ${fate}`);
    }
  }

  /** Resolves when every sink has what was pushed; rejects, within the time, with why not. */
  *drain(patience: Patience, millis = this.options.exportTimeoutMillis): Task {
    if (this.closing && patience !== 'shutdown') {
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
    yield* allSettled(this.outboxes.map((outbox) => run(outbox.close())));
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

  stats(): Record<string, SinkStats> {
    return Object.fromEntries(this.outboxes.map((outbox) => [outbox.name, outbox.stats()]));
  }
}

/** The second `statsum` is `statsum-2`. */
export function distinctNames(sinks: readonly Sink[]): string[] {
  return sinks.map(({ name }, at) => {
    const earlier = sinks.slice(0, at).filter((sink) => sink.name === name).length;
    return earlier === 0 ? name : `${name}-${earlier + 1}`;
  });
}
