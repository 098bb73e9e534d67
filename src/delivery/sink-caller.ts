import { inspect } from 'node:util';
import type { Batch } from '../aggregate/batch';
import { blockedMillis, isBlocking, later } from '../util/loop';
import { Interrupted, isForeign, run, type Task, wait } from '../util/tasks';
import { untraced } from './api-globals';
import { CutOff, Failure } from './failure';
import type { Attempt, Deduplication, Sink } from './sink';
import { MAX_TIMER_MILLIS, within } from './time';

export const DEFAULT_TIMEOUT_MILLIS = 10_000;
/** How long an aborted sink has to say what became of its request. */
const ABORT_MILLIS = 50;

/** Makes one call to a sink at a time, and ends it at its timeout, at a shutdown or with the process. */
export class SinkCaller {
  isStopped = false;
  private running: AbortController | undefined;
  /** Whether the sink's `send` is known to return a promise of its own. */
  private needsEventLoop: boolean;

  constructor(
    private readonly sink: Sink,
    private readonly hasSpool: boolean,
  ) {
    this.needsEventLoop = sink.send.constructor.name === 'AsyncFunction';
  }

  send(part: Batch, attempt: (signal: AbortSignal) => Attempt): Task<unknown> {
    return this.timed((signal) => this.callSend(part, attempt(signal)));
  }

  deduplication(part: Batch): Task<Deduplication> {
    return this.timed((signal) => this.sink.deduplicates?.(part, signal) ?? false);
  }

  stop(): void {
    this.isStopped = true;
    this.running?.abort(new Error('the exporter was shut down'));
  }

  /** A promise from a user's sink cannot settle once the process is ending. */
  private callSend(part: Batch, attempt: Attempt): unknown {
    const cannotWait = (): Failure =>
      new Failure(
        'unsent',
        'it is asynchronous, and the process ended without waiting for it',
        blockedMillis() + 1,
      );
    // The spool keeps it whole, where a call that is cut off may have done half of its work.
    if (isBlocking() && this.needsEventLoop && this.hasSpool) throw cannotWait();
    const result = this.sink.send(part, attempt);
    if (!isForeign(result)) return result;
    this.needsEventLoop = true;
    if (!isBlocking()) return result;
    result.then(undefined, () => {});
    if (!isFulfilled(result)) throw cannotWait();
    return undefined;
  }

  private *timed<T>(call: (signal: AbortSignal) => T | Promise<T>): Task<T> {
    if (this.isStopped) throw new Failure('unsent', 'the exporter was shut down');
    const running = new AbortController();
    this.running = running;
    const millis = this.sink.timeoutMillis ?? DEFAULT_TIMEOUT_MILLIS;
    const noAnswer = `no answer within ${millis} ms`;
    let isLate = false;
    const cancel = later(() => {
      isLate = true;
      running.abort(new Error(noAnswer));
    }, millis);
    // Our own sinks reject at once when they are aborted, and know whether anything was sent. Others may never answer.
    const giveUp = (): never => {
      throw new Failure('uncertain', noAnswer);
    };
    try {
      const result = untraced(() => call(running.signal));
      return yield* wait(
        within(run(wait(result)), Math.min(millis + ABORT_MILLIS, MAX_TIMER_MILLIS), giveUp),
      );
    } catch (error) {
      if (error instanceof Interrupted) throw new CutOff('the sink');
      throw isLate && !(error instanceof Failure) ? new Failure('uncertain', noAnswer) : error;
    } finally {
      cancel();
    }
  }
}

/** As that of an async function that awaited nothing. Only `inspect` can tell without waiting. */
function isFulfilled(promise: PromiseLike<unknown>): boolean {
  return promise instanceof Promise && !/<(pending|rejected)>/.test(inspect(promise, { depth: 0 }));
}
