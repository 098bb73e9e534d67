import type { Batch } from '../aggregate/batch';
import { run, type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { Courier } from './courier';
import type { Failure } from './failure';
import { callSafely, type Reporter } from './log';
import { type Entry, pointsLeft, Queue } from './queue';
import { shaper } from './shape';
import type { Sink } from './sink';
import type { Spool } from './spool';
import type { SinkStats } from './stats';
import { Nap, Serial, within } from './time';
import { type Patience, Waiters } from './waiters';

/** How often an idle outbox looks for what other processes have left in the spool. */
const IDLE_MILLIS = 31_000;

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
  private pushes = 0;
  private queued = 0;
  private unqueuedPoints = 0;
  /** Until the spool has been looked through, it is not known that nothing waits. */
  private isRecovering: boolean;
  private isClosed = false;
  private readonly running: Promise<void>;

  constructor(
    readonly name: string,
    readonly sink: Sink,
    { spoolDir, maxSpoolBytes, maxPendingSeries }: OutboxOptions,
    private readonly reporter: Reporter,
  ) {
    this.courier = new Courier(sink, (failure, isLoss) => this.onFailure(failure, isLoss), Boolean(spoolDir));
    this.queue = new Queue(maxPendingSeries, this.courier.stats);
    this.shape = shaper(sink, (error) => this.report('filter', `its filter threw: ${messageOf(error)}`));
    const warn = (message: string): void => this.report(message.slice(0, 4), message);
    const spooled = { name, destination: sink.destination };
    if (spoolDir) {
      const { Spool }: typeof import('./spool') = require('./spool');
      this.spool = new Spool({ spoolDir, maxSpoolBytes }, spooled, () => this.queue.entries, warn);
    }
    this.isRecovering = this.spool !== undefined;
    this.running = run(this.sendAll());
  }

  push(batch: Batch): void {
    const points = batch.aggregates.length;
    if (this.isClosed) {
      this.courier.stats.dropped.shutdown += points;
      return;
    }
    const push = ++this.pushes;
    this.unqueuedPoints += points;
    void this.steps.run(this.take(batch, push));
  }

  /** Resolves within the time, with why not all that was pushed so far is delivered, if it is not. */
  *drain(patience: Patience, millis: number): Task<string | undefined> {
    const first = Math.min(this.queue.entries[0]?.first ?? Infinity, this.queued + 1, this.pushes);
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
    this.isClosed = true;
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
    const loss = this.queue.entries[0]?.progress?.mayHaveArrived ? 'may be' : 'are';
    const fate = this.isSpooledUpTo(this.pushes)
      ? 'wait in the spool'
      : `${loss} lost if the process ends now (see spoolDir)`;
    this.report('undelivered', `${pending} undelivered points ${fate}`);
  }

  countInvalid(values: number): void {
    this.courier.stats.dropped.invalid += values;
  }

  stats(): SinkStats {
    const recovered = this.spool?.recovered.reduce((sum, entry) => sum + pointsLeft(entry), 0) ?? 0;
    return {
      ...structuredClone(this.courier.stats),
      pending: this.unqueuedPoints + this.queue.points + recovered,
    };
  }

  private *take(batch: Batch, push: number): Task {
    const points = batch.aggregates.length;
    try {
      yield* this.enqueue(batch, push);
    } catch (error) {
      this.countInvalid(points);
      const message = `dropped ${points} points: ${messageOf(error)}`;
      this.waiters.noteLoss(push, message);
      this.report('invalid', message);
    }
    this.queued = push;
    this.nap.wake();
    this.waiters.settle();
  }

  private *enqueue(pushed: Batch, push: number): Task {
    const { queue, sink, spool } = this;
    let batch: Batch;
    try {
      batch = yield* this.shape(pushed);
      if (spool) yield* spool.renew();
    } finally {
      this.unqueuedPoints -= pushed.aggregates.length;
    }
    const isHeartbeat = sink.heartbeat === 'always' || (sink.heartbeat && batch.isAnnouncement);
    if (batch.aggregates.length === 0 && !(isHeartbeat && queue.entries.length === 0)) return;
    queue.entries = queue.entries.filter((entry) => !spool?.isTaken(entry));
    const period = sink.flushIntervalMillis;
    yield* queue.add(batch, push, period ? (Math.floor(Date.now() / period) + 1) * period : 0);
    if (spool) yield* spool.store();
  }

  private *sendAll(): Task {
    while (!this.isClosed) {
      const entry = yield* wait(this.steps.run(this.next()));
      if (!entry) {
        if (!this.isClosed && this.queued === this.pushes) yield this.nap.take(this.idleMillis());
        continue;
      }
      const isDone = yield* this.courier.deliver(entry, () => this.saveProgress(entry));
      if (!isDone && !this.spool?.isTaken(entry)) return;
      void this.steps.run(this.remove(entry));
    }
  }

  /** The entry to send now, sealed against merging. */
  private *next(): Task<Entry | undefined> {
    if (this.isClosed) return undefined;
    if (this.spool) yield* this.spool.recover();
    this.isRecovering = Boolean(this.spool?.recovered.length);
    this.waiters.settle();
    const entry = this.spool?.recovered[0] ?? this.queue.entries[0];
    if (!entry || this.idleMillis() > 0) return undefined;
    return Object.assign(entry, { dueAt: 0, merged: undefined });
  }

  private *saveProgress(entry: Entry): Task<boolean> {
    if (this.spool) yield* this.spool.saveProgress(entry);
    return !this.spool?.isTaken(entry);
  }

  private *remove(entry: Entry): Task {
    this.queue.entries = this.queue.entries.filter((other) => other !== entry);
    if (this.spool) yield* this.spool.remove(entry);
  }

  private *dropUnsafe(): Task {
    // The courier notes that an aborted request was not sent. A user's sink may never let it.
    if (this.spool) yield within(this.running, 20, () => {}, true);
    const lost = this.queue.entries.filter((entry) => !this.spool?.isSafe(entry));
    const points = lost.reduce((sum, entry) => sum + pointsLeft(entry), 0);
    this.courier.stats.dropped.shutdown += points;
    if (points > 0)
      this.report('shutdown', `dropped ${points} undelivered points at shutdown (see spoolDir)`);
    this.queue.entries = this.queue.entries.filter((entry) => !lost.includes(entry));
    if (this.spool) yield* this.spool.close();
  }

  private idleMillis(): number {
    const entry = this.spool?.recovered[0] ?? this.queue.entries[0];
    if (!entry) return IDLE_MILLIS;
    const wait = entry.dueAt - Date.now();
    // A wait longer than the period means that the clock was set back.
    return this.waiters.isFlushing || wait > (this.sink.flushIntervalMillis ?? 0) ? 0 : wait;
  }

  private onFailure(failure: Failure, isLoss: boolean): void {
    if (isLoss) this.waiters.noteLoss(this.queue.entries[0]?.last ?? this.pushes, failure.message);
    this.report(`${failure.kind} ${isLoss}`, failure.message, failure);
    if (!isLoss) this.waiters.settle(failure);
  }

  private isThrough(push: number, patience: Patience): boolean {
    if (this.queued < push || this.isRecovering) return false;
    const { entries } = this.queue;
    if (entries.length === 0 || entries[0].first > push) return true;
    if (patience === 'export') return entries[0].dueAt > Date.now();
    return patience === 'exit' && entries.every(({ batch }) => batch.aggregates.length === 0);
  }

  private isSpooledUpTo(push: number): boolean {
    return this.queued >= push && this.queue.entries.every((entry) => this.spool?.isSafe(entry));
  }

  private undelivered(cause: string): string | undefined {
    const { pending } = this.stats();
    return pending === 0 ? undefined : `${pending} points are not delivered: ${cause}`;
  }

  private report(topic: string, message: string, cause?: Failure): void {
    this.reporter.report(`${this.name} ${topic}`, `${this.name}: ${message}`, cause);
  }
}
