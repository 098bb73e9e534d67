import type { Batch } from '../aggregate/batch';
import { isBlocking } from '../util/loop';
import { run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { type Consignment, Courier } from './courier';
import type { Entry } from './entry';
import type { Failure } from './failure';
import { callSafely, type Reporter } from './log';
import { Queue } from './queue';
import { shaper } from './shape';
import type { BuiltSink } from './sink';
import type { Spool } from './spool';
import type { SinkStats } from './stats';
import { Nap, Serial, within } from './time';
import { type Patience, Waiters } from './waiters';

/** How often an idle outbox looks for what other processes have left in the spool. */
const IDLE_MILLIS = 31_000;
/** At shutdown, how long the courier has to note that an aborted request was not sent. A user's sink may never let it. */
const LAST_NOTE_MILLIS = 20;

/**
 * - `recovering`: the spool is not looked through yet, or what earlier processes left there is still being sent.
 * - `open`: only this process's batches wait, if any.
 * - `closed`: nothing more is taken or sent.
 */
type State = 'recovering' | 'open' | 'closed';

export interface OutboxOptions {
  spoolDir?: string;
  maxSpoolBytes: number;
  maxPendingSeries: number;
}

/** Owns one sink's batches until its backend has them. */
export class Outbox {
  private readonly courier: Courier;
  private readonly queue: Queue;
  private readonly spool: Spool | undefined;
  private readonly shape: (batch: Batch) => Task<Batch>;
  /** The queue changes one step at a time, since merging and spooling let the event loop run. */
  private readonly steps = new Serial();
  private readonly nap = new Nap();
  private readonly waiters = new Waiters({
    isThrough: (push, patience) => this.isThrough(push, patience),
    isSpooledUpTo: (push) => this.isSpooledUpTo(push),
    notBefore: () => this.courier.notBefore,
    undelivered: (cause) => this.undelivered(cause),
  });
  /** The number of the latest push, and of the latest that has reached the queue. */
  private pushes = 0;
  private queued = 0;
  private unqueuedPoints = 0;
  private longestWait = 0;
  private isThinningQueued = false;
  private state: State;
  private readonly running: Promise<void>;

  constructor(
    readonly name: string,
    readonly sink: BuiltSink,
    { spoolDir, maxSpoolBytes, maxPendingSeries }: OutboxOptions,
    private readonly reporter: Reporter,
  ) {
    this.courier = new Courier(sink, (failure, isLoss) => this.onFailure(failure, isLoss), Boolean(spoolDir));
    this.shape = shaper(sink, (error) => this.report('filter', `its filter threw: ${messageOf(error)}`));
    const spooled = { name, destination: sink.destination };
    if (spoolDir && !sink.attach) {
      const { Spool }: typeof import('./spool') = require('./spool');
      this.spool = new Spool(
        { spoolDir, maxSpoolBytes },
        spooled,
        () => this.queue.own,
        (topic, message) => this.report(topic, message),
      );
    }
    this.queue = new Queue(maxPendingSeries, this.spool, this.courier.stats, this.dropUnreadable);
    this.state = this.spool ? 'recovering' : 'open';
    this.running = run(this.sendAll());
  }

  private get isClosed(): boolean {
    return this.state === 'closed';
  }

  /** With `holdMillis` it waits for the next push without, at most for that time. */
  push(batch: Batch, holdMillis = 0): void {
    const points = batch.aggregates.length;
    if (this.isClosed) {
      this.courier.stats.dropped.shutdown += points;
      return;
    }
    const push = ++this.pushes;
    this.unqueuedPoints += points;
    void this.steps.run(this.take(batch, push, holdMillis));
  }

  /** Resolves within the time, with why not all that was pushed so far is delivered, if it is not. */
  *drain(patience: Patience, millis: number): Task<string | undefined> {
    const first = Math.min(this.queue.own[0]?.first ?? Infinity, this.queued + 1, this.pushes);
    const begin = (): void => {
      if (patience !== 'export') this.courier.hurry();
      this.nap.wake();
      this.waiters.settle(patience === 'export' ? this.courier.failure : undefined);
    };
    const lateCause = (): string => this.courier.failure?.message ?? `no answer within ${millis} ms`;
    try {
      return yield* this.waiters.wait({ first, last: this.pushes }, patience, millis, begin, lateCause);
    } finally {
      this.courier.isHurried = this.waiters.isFlushing;
    }
  }

  /** Stops sending. What is left stays in the spool, or is counted as dropped. */
  *close(): Task {
    this.state = 'closed';
    this.courier.stop();
    this.nap.wake();
    this.waiters.dismiss('it was shut down');
    const sinkClosed = callSafely(() => this.sink.close?.());
    yield this.steps.run(this.dropUnsafe());
    yield sinkClosed;
  }

  reportUndelivered(): void {
    const { pending } = this.stats();
    if (pending === 0) return;
    const loss = this.queue.own[0]?.progress?.mayHaveArrived ? 'may be' : 'are';
    const fate = this.isSpooledUpTo(this.pushes)
      ? 'wait in the spool'
      : `${loss} lost if the process ends now (see spoolDir)`;
    this.report('undelivered', `${pending} undelivered points ${fate}`);
  }

  countInvalid(values: number): void {
    this.courier.stats.dropped.invalid += values;
  }

  stats(): SinkStats {
    return {
      ...structuredClone(this.courier.stats),
      pending: this.unqueuedPoints + this.queue.points,
    };
  }

  private *take(batch: Batch, push: number, holdMillis: number): Task {
    const points = batch.aggregates.length;
    try {
      yield* this.enqueue(batch, push, holdMillis);
    } catch (error) {
      this.dropInvalid(points, error, push);
    }
    this.queued = push;
    this.nap.wake();
    this.waiters.settle();
    // In a step of its own, so that pushes which are waiting reach the spool first.
    if (!this.isThinningQueued) void this.steps.run(this.thin());
    this.isThinningQueued = true;
  }

  /** It gives way to pushes, which take far more memory until they are packed. Each is followed by thinning. */
  private *thin(): Task {
    this.isThinningQueued = false;
    try {
      yield* this.queue.thin(
        () => !this.hasTimeToThin(),
        () => this.queued < this.pushes,
      );
    } catch (error) {
      this.report('thinning', `cannot thin what waits: ${messageOf(error)}`);
    }
  }

  /** The time that is left at the end is for sending and spooling, unless only thinning can make room in the spool. */
  private hasTimeToThin(): boolean {
    if (this.isClosed) return false;
    if (!this.waiters.isEnding && !isBlocking()) return true;
    const isStranded = this.courier.failure !== undefined && !this.isSpooledUpTo(this.queued);
    return this.spool !== undefined && this.queued === this.pushes && isStranded;
  }

  private *enqueue(pushed: Batch, push: number, holdMillis: number): Task {
    const { queue, sink, spool } = this;
    try {
      const batch = yield* this.shape(pushed);
      if (spool) yield* spool.renew();
      const isHeartbeat = sink.heartbeat === 'always' || (sink.heartbeat && batch.isAnnouncement);
      const dueAt = this.dueAt(holdMillis);
      if (batch.aggregates.length === 0 && !(isHeartbeat && !holdMillis && queue.own.length === 0)) {
        if (dueAt === 0) queue.release();
        return;
      }
      yield* queue.add(batch, push, dueAt);
    } finally {
      this.unqueuedPoints -= pushed.aggregates.length;
    }
    if (spool) yield* spool.store();
  }

  /** When a batch that comes now is to be sent; 0 is at once. */
  private dueAt(holdMillis: number): number {
    const period = this.sink.flushIntervalMillis;
    this.longestWait = period || Math.max(this.longestWait, holdMillis);
    if (period) return (Math.floor(Date.now() / period) + 1) * period;
    return holdMillis > 0 ? Date.now() + holdMillis : 0;
  }

  private *sendAll(): Task {
    while (!this.isClosed) {
      const entry = yield* wait(this.steps.run(this.next()));
      if (!entry) {
        if (!this.isClosed && this.queued === this.pushes) yield this.nap.take(this.idleMillis());
        continue;
      }
      const isDone = yield* this.courier.deliver(entry, () => this.saveProgress(entry));
      if (!isDone && !this.queue.isTaken(entry)) return;
      void this.steps.run(this.queue.remove(entry));
    }
  }

  /** The entry to send now, sealed against merging. */
  private *next(): Task<(Entry & Consignment) | undefined> {
    if (this.spool && !this.isClosed) yield* this.spool.recover();
    if (this.isClosed) return undefined;
    this.state = this.spool?.hasRecovered ? 'recovering' : 'open';
    this.waiters.settle();
    const { head } = this.queue;
    return head && this.idleMillis() <= 0 ? yield* head.open(this.dropUnreadable) : undefined;
  }

  private *saveProgress(entry: Entry): Task<boolean> {
    if (this.spool) yield* this.spool.saveProgress(entry);
    return !this.queue.isTaken(entry);
  }

  private *dropUnsafe(): Task {
    if (this.spool) yield within(this.running, LAST_NOTE_MILLIS, () => {}, true);
    const points = this.queue.dropUnsafe();
    this.courier.stats.dropped.shutdown += points;
    if (points > 0)
      this.report('shutdown', `dropped ${points} undelivered points at shutdown (see spoolDir)`);
    if (this.spool) yield* this.spool.close();
  }

  private idleMillis(): number {
    const entry = this.queue.head;
    if (!entry) return IDLE_MILLIS;
    const wait = entry.dueAt - Date.now();
    // A wait longer than any that was set means that the clock was set back.
    return this.waiters.isFlushing || wait > this.longestWait ? 0 : wait;
  }

  private readonly dropUnreadable = (points: number, error: unknown): void =>
    this.dropInvalid(points, error, this.queued);

  private dropInvalid(points: number, error: unknown, push: number): void {
    const message = `dropped ${points} points: ${messageOf(error)}`;
    this.countInvalid(points);
    this.waiters.noteLoss(push, message);
    this.report('invalid', message);
  }

  private onFailure(failure: Failure, isLoss: boolean): void {
    if (isLoss) this.waiters.noteLoss(this.queue.own[0]?.last ?? this.pushes, failure.message);
    this.report(`${failure.kind} ${isLoss}`, failure.message, failure);
    if (!isLoss) this.waiters.settle(failure);
  }

  private isThrough(push: number, patience: Patience): boolean {
    if (this.queued < push || this.state === 'recovering') return false;
    const entries = this.queue.own;
    if (entries.length === 0 || entries[0].first > push) return true;
    if (patience === 'export') return entries[0].isHeldBack;
    return patience === 'exit' && entries.every(({ points }) => points === 0);
  }

  private isSpooledUpTo(push: number): boolean {
    return this.queued >= push && this.queue.own.every((entry) => this.spool?.isSafe(entry));
  }

  private undelivered(cause: string): string | undefined {
    const { pending } = this.stats();
    return pending === 0 ? undefined : `${pending} points are not delivered: ${cause}`;
  }

  private report(topic: string, message: string, cause?: Failure): void {
    this.reporter.report(`${this.name} ${topic}`, `${this.name}: ${message}`, cause);
  }
}
