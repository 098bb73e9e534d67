import type { Metric, PartialAggregate } from '../aggregate/aggregate';
import type { Batch } from '../aggregate/batch';
import { run, type Task } from '../util/tasks';

/** What every sink takes, your own included. The outbox applies these before the sink sees a batch. */
export interface SinkOptions {
  /** Put before each metric's name, with a dot. */
  prefix?: string;
  /** The metrics to send: a function, or patterns with `*`, of which those that start with `!` exclude. */
  filter?: readonly string[] | ((metric: Metric) => boolean);
  /** Resource attributes to add to each series, as patterns with `*`. */
  resourceAttributes?: readonly string[];
  /** Attributes to remove, as patterns with `*`. Series that differed only in them are merged. */
  dropAttributes?: readonly string[];
  /** Send only this often, merging in between. By default each batch is sent when it is collected. */
  flushIntervalMillis?: number;
  /** How long one request may take. The default is 10,000. */
  timeoutMillis?: number;
  /** Resend a request that may have arrived even if the backend could then count it twice. */
  atLeastOnce?: boolean;
}

/** One try at sending one part of a batch. */
export interface Attempt {
  /** A UUID that is the same on every try at this part, also after a restart. */
  id: string;
  /** Aborted when the time is up. */
  signal: AbortSignal;
  /** @internal Where the last request for this part stopped, for a sink that needs several. */
  cursor: number;
  /** @internal Asks for another `send`, of what follows the first `done` points. The cursor is within the next point. */
  continueAt(cursor: number, done?: number): void;
  /** @internal Counts points that the backend or its protocol could not take. */
  drop(points: number, cause: string): void;
}

/** @internal What a sink that is scraped may ask of its pipeline. */
export interface Supplier {
  /** Resolves once the sink has what was recorded so far, or when the time is up. Never rejects. */
  catchUp(millis: number): Promise<void>;
  report(topic: string, message: string): void;
}

/**
 * @internal
 * - `true`: in any request, from any process.
 * - `byId`: only in the same request, which the backend knows by its id.
 * - `byTotals`: only from the sink that sent them first, since it holds the running totals that they went into.
 */
export type Deduplication = boolean | 'byId' | 'byTotals';

/**
 * Where aggregates go. Each sink gets its own outbox, which calls `send` with one part of a batch at a
 * time, in order, and tries again after it throws or rejects.
 */
export interface Sink extends SinkOptions {
  /** Names the sink in `stats()`, in messages and in the spool. */
  name: string;
  /** Delivers at most 1,000 aggregates. May return a promise. */
  send(batch: Batch, attempt: Attempt): unknown;
  /** Called once, at shutdown, which waits for a promise until its own deadline. */
  close?(): unknown;
  /** @internal Where it sends to, with no credentials. */
  destination?: string;
  /** @internal When it is sent an empty batch: in place of any batch, or only to announce a process. */
  heartbeat?: 'always' | 'announcing';
  /** @internal Whether `resourceAttributes` chooses the resource that it sends, and leaves the series alone. */
  sendsResource?: boolean;
  /** @internal Whether it is sent the markers which say that a level's series has ended. */
  takesEnds?: boolean;
  /** @internal Whether it sends our own format, and so has no use for a point's statistics one by one. */
  takesEncoded?: boolean;
  /** @internal Whether a server forwards each minute to it, also an empty one, under OTel's names. */
  takesMinutes?: boolean;
  /** @internal The most aggregates in one `send`. */
  maxPoints?: number;
  /** @internal Whether sending these points twice counts them once. */
  deduplicates?(batch: Batch, signal: AbortSignal): Deduplication | Promise<Deduplication>;
  /** @internal The slot of this process, which stays with a batch in the spool. See `sinks/slots.ts`. */
  slotOf?(batch: Batch): number | undefined;
  /** @internal For a sink that is scraped: its pipeline starts. What it holds ends with the process, so it has no spool. */
  attach?(supplier: Supplier): void;
  /** @internal The process is about to be gone, with no `close`. */
  leave?(): void;
  /** @internal Another server has forwarded in between, so the running totals here are not the backend's. */
  forgetTotals?(): void;
  /** @internal Changes a whole batch before it is split, as to merge series that get one name. Never rejects. */
  prepare?(batch: Batch): Task<readonly PartialAggregate[]>;
}

/** @internal A sink with what follows from its settings. No backend has to supply these. */
export interface BuiltSink extends Sink {
  /** Equal for two sinks that would count the same metric twice in one place. */
  recipient?: string;
  /** Whether sending calls code of the user's, which may need the event loop. */
  runsUserCode?: boolean;
}

/** @internal A sink's `send` from a task, which can then also deliver while the process ends. */
export function sending(task: (batch: Batch, attempt: Attempt) => Task<unknown>): Sink['send'] {
  return (batch, attempt) => run(task(batch, attempt));
}
