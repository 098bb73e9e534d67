import { randomUUID } from 'node:crypto';
import { isEndMarker } from '../aggregate/aggregate';
import type { Batch } from '../aggregate/batch';
import { isBlocking } from '../util/loop';
import { nextTurn, type Task, unless } from '../util/tasks';
import { messageOf } from '../util/text';
import { uuidFrom } from '../util/uuid';
import { asFailure, CutOff, Failure, ServerFault } from './failure';
import { Parts } from './parts';
import { Sieve } from './sieve';
import type { Attempt, Sink } from './sink';
import { SinkCaller } from './sink-caller';
import { emptyStats } from './stats';
import { Nap } from './time';
import { Witness } from './witness';

const DEFAULT_MAX_POINTS = 1000;
const FIRST_BACKOFF_MILLIS = 100;
const MAX_BACKOFF_MILLIS = 30_000;
const MAX_HURRIED_BACKOFF_MILLIS = 1000;
const MAX_RETRY_AFTER_MILLIS = 3_600_000;
/**
 * After which of a request's 500s the backend must take another request, for the request to be to blame. The
 * steps are uneven, so that a balancer that goes round good and bad servers does not pass for that.
 */
const WITNESSED_FAULTS = [2, 3, 5];

/** How far a batch has got. With the batch's id, this fixes the next request and its id. */
export interface Progress {
  /** The aggregates that are done with. */
  offset: number;
  /** The aggregates in the next request. */
  size: number;
  /** See `Attempt.cursor`. */
  cursor: number;
  /** Whether a try at the next request may have been applied. */
  mayHaveArrived: boolean;
}

/** A batch on its way. */
export interface Consignment {
  id: string;
  batch: Batch;
  progress?: Progress;
  /** Says that the courier holds the batch from now on, as this many points. It does not read `batch` again. */
  handOver?(points: number): void;
}

/** Stores the progress before it is acted on. False means that the batch is now someone else's to send. */
export type SaveProgress = () => Task<boolean>;

/** Gets one batch after another to a sink, through every kind of failure, and counts each point once. */
export class Courier {
  readonly stats = emptyStats();
  /** The failure that it is backing off from. */
  failure: Failure | undefined;
  /** The backend asked not to be called before this time, by `performance.now()`. */
  notBefore = 0;
  /** While someone waits for a flush, backoff stays short. */
  isHurried = false;
  private failures = 0;
  private readonly nap = new Nap();
  private readonly caller: SinkCaller;
  private readonly sieve: Sieve;
  private readonly witness = new Witness({
    send: (batch) => this.sendAside(batch),
    canRepeat: (batch) => this.canRepeat(batch),
  });
  /** The 500s that the next request has got, with no sign of an outage. */
  private faults = 0;
  /** Whether a 500 has cost points, so that no more are risked until the backend answers. */
  private isWary = false;
  /** Whether the last try at the next request was another courier's, as before a restart. */
  private isInherited = false;

  /** `isLoss` tells a failure that cost points from one that will be tried again. */
  constructor(
    private readonly sink: Sink,
    private readonly onFailure: (failure: Failure, isLoss: boolean) => void,
    hasSpool = false,
  ) {
    this.caller = new SinkCaller(sink, hasSpool);
    this.sieve = new Sieve(sink.maxPoints ?? DEFAULT_MAX_POINTS);
  }

  /** True once nothing is left of the batch; false if it was stopped, or `save` said so. Never rejects. */
  *deliver(consignment: Consignment, save: SaveProgress): Task<boolean> {
    const parts = yield* this.takeOver(consignment);
    if (!parts) return true;
    this.sieve.beginBatch();
    this.isInherited = consignment.progress?.mayHaveArrived ?? false;
    consignment.progress ??= { offset: 0, size: this.sieve.limit, cursor: 0, mayHaveArrived: false };
    const { progress } = consignment;
    do {
      while (!this.caller.isStopped && performance.now() < this.notBefore)
        yield this.nap.take(this.notBefore - performance.now());
      try {
        if (this.caller.isStopped || !(yield* this.sendNext(consignment.id, parts, progress, save)))
          return false;
        this.failure = undefined;
      } catch (error) {
        if (!(yield* save()) || this.caller.isStopped) return false;
        if (error instanceof CutOff) continue;
        this.failure = parts.total > 0 ? asFailure(error) : undefined;
        this.fail(asFailure(error), false);
        // A heartbeat is not worth a retry: the next one is on its way.
        if (parts.total === 0) return true;
        // What `prepare` gives may mean more to its sink than bytes can hold.
        if (!this.sink.prepare) {
          yield* unless(
            () => this.caller.isStopped || isBlocking(),
            parts.putAway(progress.offset + progress.size),
          );
        }
        yield* this.backOff();
      }
      // A sink that does no I/O must not hold the event loop for a whole batch.
      if (progress.offset < parts.total) yield nextTurn();
    } while (progress.offset < parts.total);
    return true;
  }

  /** Tries again now, unless the backend asked for a pause. */
  hurry(): void {
    this.isHurried = true;
    this.failures = 0;
    this.nap.wake();
  }

  stop(): void {
    this.caller.stop();
    this.nap.wake();
  }

  /** What the sink is to be sent of a batch, unless that is nothing. */
  private *takeOver(consignment: Consignment): Task<Parts | undefined> {
    const { batch } = consignment;
    const prepared = this.sink.prepare ? yield* this.sink.prepare(batch) : batch.aggregates;
    const aggregates = this.sink.takesEnds ? prepared : prepared.filter((each) => !isEndMarker(each));
    if (aggregates.length === 0 && (prepared.length > 0 || isBlocking())) return undefined;
    this.stats.merged += Math.max(0, batch.aggregates.length - aggregates.length);
    consignment.handOver?.(aggregates.length);
    return new Parts({ ...batch, aggregates }, this.dropUnreadable);
  }

  private readonly dropUnreadable = (points: number, error: unknown): void =>
    this.refuse(points, messageOf(error));

  /** Makes one request. Throws if the next one should wait. */
  private *sendNext(id: string, parts: Parts, progress: Progress, save: SaveProgress): Task<boolean> {
    const { sieve } = this;
    const { offset, cursor, mayHaveArrived } = progress;
    // A request that may have arrived is only ever sent again as it was.
    if (!mayHaveArrived) progress.size = sieve.sizeOf((yield* parts.at(offset, sieve.limit)).aggregates) || 1;
    const part = yield* parts.at(offset, progress.size);
    const points = part.aggregates.length;
    if (mayHaveArrived && !(yield* this.canResend(part))) {
      this.giveUp(progress, points);
      return true;
    }
    if (this.isWary && points > 0) {
      yield* this.witness.expectAnswer(parts);
      this.isWary = false;
    }

    progress.mayHaveArrived = true;
    if (!(yield* save())) return false;
    let next = { cursor: 0, done: points };
    let dropped = 0;
    const attempt = (signal: AbortSignal): Attempt => ({
      id: uuidFrom(`${id} ${offset} ${points} ${cursor}`),
      signal,
      cursor,
      continueAt: (at, done = 0) => {
        next = { cursor: at, done };
      },
      drop: (count, cause) => {
        const counted = Math.min(count, points - dropped);
        dropped += counted;
        this.refuse(counted, cause);
      },
    });
    try {
      yield* this.caller.send(part, attempt);
    } catch (error) {
      const failure = asFailure(error);
      if (failure.kind !== 'uncertain') progress.mayHaveArrived = mayHaveArrived;
      if (points === 0) throw failure;
      if (failure instanceof ServerFault) yield* this.afterFault(failure, part, parts, progress);
      else if (failure.kind !== 'tooLarge' && failure.kind !== 'refused') throw failure;
      else if (sieve.refused(part.aggregates)) this.advance(progress, 0, cursor);
      else {
        this.refuse(points - dropped, failure.message, failure.answer);
        this.advance(progress, points);
        this.failures = 0;
      }
      return true;
    }
    this.failures = 0;
    this.stats.delivered += next.done - dropped;
    sieve.accepted(part.aggregates.slice(0, next.done), dropped);
    this.witness.accepted(part);
    this.advance(progress, next.done, next.cursor);
    return true;
  }

  /** Finds out whether a 500 is an outage, which is waited out, or the backend's answer to some of these series. */
  private *afterFault(fault: ServerFault, part: Batch, parts: Parts, progress: Progress): Task {
    const { sieve } = this;
    const { aggregates } = part;
    if (!(yield* this.canResend(part))) {
      const failAlone = sieve.failAlone(aggregates);
      sieve.lost(aggregates);
      this.isWary = true;
      this.giveUp(progress, aggregates.length, fault);
      if (failAlone) return;
      throw fault;
    }
    const areRefused = sieve.areRefused(aggregates);
    this.faults++;
    if (!areRefused && !WITNESSED_FAULTS.includes(this.faults)) {
      if (this.faults === 1 && !sieve.isSearching) throw fault;
      return;
    }
    const health = yield* this.witness.health(parts);
    if (health === 'down') {
      this.faults = 1;
      throw fault;
    }
    // Dropping needs all the evidence, and so do halves with new ids, which would count again what had been applied.
    const isHarmless = aggregates.length > 1 && (yield* this.canRepeat(part));
    if (!areRefused && !isHarmless && this.faults < Math.max(...WITNESSED_FAULTS)) return;
    if (!areRefused && sieve.halve(aggregates)) return this.advance(progress, 0, progress.cursor);
    this.refuse(aggregates.length, fault.message, fault.answer);
    this.advance(progress, aggregates.length);
    // It may be an outage after all, which must then cost few series.
    if (health === 'answers' && !areRefused) yield* this.backOff();
  }

  private advance(progress: Progress, points: number, cursor = 0): void {
    progress.offset += points;
    progress.cursor = cursor;
    progress.mayHaveArrived = false;
    this.faults = 0;
    this.isInherited = false;
  }

  private giveUp(progress: Progress, points: number, cause?: Failure): void {
    this.stats.uncertain += points;
    const message = `${points} points may not have arrived, and a resend could count twice (see atLeastOnce)`;
    this.fail(new Failure('uncertain', cause ? `${message}: ${cause.message}` : message), true);
    this.advance(progress, points);
  }

  /** Whether the same request may be sent again. */
  private *canResend(part: Batch): Task<boolean> {
    if (this.sink.atLeastOnce) return true;
    const how = yield* this.caller.deduplication(part);
    return how === 'byTotals' ? !this.isInherited : how !== false;
  }

  /** Whether these points may be sent again in other requests. */
  private *canRepeat(part: Batch): Task<boolean> {
    const how = yield* this.caller.deduplication(part);
    return how === true || how === 'byTotals';
  }

  private sendAside(batch: Batch): Task<unknown> {
    const uncounted = { id: randomUUID(), cursor: 0, continueAt() {}, drop() {} };
    return this.caller.send(batch, (signal) => ({ ...uncounted, signal }));
  }

  private *backOff(): Task {
    const limit = this.isHurried ? MAX_HURRIED_BACKOFF_MILLIS : MAX_BACKOFF_MILLIS;
    const backoff = Math.min(limit, FIRST_BACKOFF_MILLIS * 2 ** this.failures++) * (0.5 + Math.random() / 2);
    if (!this.caller.isStopped) yield this.nap.take(backoff);
  }

  private refuse(points: number, cause: string, answer?: Failure['answer']): void {
    this.stats.dropped.refused += points;
    this.fail(new Failure('refused', `dropped ${points} points: ${cause}`, 0, answer), true);
  }

  private fail(failure: Failure, isLoss: boolean): void {
    this.stats.lastError = { message: failure.message, time: Date.now() };
    this.notBefore = performance.now() + Math.min(failure.retryAfterMillis, MAX_RETRY_AFTER_MILLIS);
    this.onFailure(failure, isLoss);
  }
}
